name: projected_subgradient
decay: auto
gossip: plain
