name: lossy
drop: 0.1
