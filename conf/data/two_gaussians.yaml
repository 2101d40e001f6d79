name: two_gaussians
rows: 30
