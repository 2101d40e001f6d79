name: dpda_svm
size: paper # or quick
iterations: null # by default those of the size
replications: null
