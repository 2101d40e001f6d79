name: pdhg
weight: auto
tie: auto
gossip: plain
