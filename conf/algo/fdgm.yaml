name: fdgm
weights: metropolis # or laplacian
local_tol: 1.0e-11
