name: dda
prox: euclidean
output: last
