name: gloo
processes: 2
