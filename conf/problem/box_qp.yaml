name: box_qp
dim: 5
rank: 3
