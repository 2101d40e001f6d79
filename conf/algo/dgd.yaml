name: dgd
decay: auto
gossip: plain
