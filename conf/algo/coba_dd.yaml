name: coba_dd
rates: doubling # or constant
radius: auto
output: average
