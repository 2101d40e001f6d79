name: dpda_s
gamma: auto
c: auto
output: last
