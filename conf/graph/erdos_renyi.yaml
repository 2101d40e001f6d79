name: erdos_renyi
p: null
