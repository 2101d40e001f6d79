name: circulant
offsets: [1, 4]
