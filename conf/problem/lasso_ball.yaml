name: lasso_ball
radius: null
