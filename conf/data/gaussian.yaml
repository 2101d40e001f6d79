name: gaussian
rows: 2000
columns: 30000
nonzeros: 1500
noise: 0.1
