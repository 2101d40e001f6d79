name: connectivity
target: 4.0 # the algebraic connectivity
