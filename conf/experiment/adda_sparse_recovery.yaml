name: adda_sparse_recovery
size: paper # or quick
iterations: null # by default those of the size
replications: null
