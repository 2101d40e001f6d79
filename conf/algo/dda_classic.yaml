name: dda_classic
prox: euclidean
output: last
