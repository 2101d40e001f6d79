name: centralized_ada
prox: euclidean
