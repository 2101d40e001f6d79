name: cyclic
subsets: 5
