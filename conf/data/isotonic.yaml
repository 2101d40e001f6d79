name: isotonic
rows: 22
columns: 20
noise: 1.0e-3
