name: admm
rho: auto
