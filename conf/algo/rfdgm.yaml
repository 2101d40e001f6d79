name: rfdgm
gamma: auto
kappa: auto
epsilon: auto
weights: metropolis # or laplacian
local_tol: 1.0e-11
