name: centralized_da
prox: euclidean
output: last
