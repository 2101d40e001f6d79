name: isotonic_lasso
alpha: null
