name: proximal_minimization
decay: auto
gossip: plain
