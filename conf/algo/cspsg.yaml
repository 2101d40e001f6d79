name: cspsg
sigma: 1.0
rates: doubling # or constant
radius: auto
output: average
