name: rfdgm_box_qp
size: paper # or quick
iterations: null # by default those of the size
replications: null
