name: cspsg_wireless
size: paper # or quick
iterations: null # by default those of the size
replications: null
