name: dsgd
local_steps: 1
gossip: plain
optimizer:
  _target_: torch.optim.SGD
