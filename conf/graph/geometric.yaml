name: geometric
radius: null
