name: small_world
edges: null
