name: cycle
