name: adda
prox: euclidean
