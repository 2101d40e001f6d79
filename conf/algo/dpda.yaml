name: dpda
delta1: auto
delta2: auto
mu: auto
alpha: auto
output: last
