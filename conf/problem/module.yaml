name: module
batch_size: 32
model:
  _target_: torchdec.mlp
loss:
  _target_: torch.nn.CrossEntropyLoss
datasets:
  _target_: null # a function that takes `agents` and returns a Dataset for each
