name: grid
columns: null
