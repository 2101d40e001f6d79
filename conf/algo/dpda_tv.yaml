name: dpda_tv
delta1: auto
delta2: auto
mu: auto
alpha: auto
rounds: log # or root, log_squared, or a number
factor: auto
root: 2
radius: null
output: last
