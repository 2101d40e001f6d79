name: sparse_recovery
rows: 12
columns: 2560
nonzeros: 20
noise: 0.0
