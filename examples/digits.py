"""A neural network on handwritten digits, where each agent sees mostly a few of the ten."""

from functools import partial

import torch
from torch import nn

import torchdec as td

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
data = td.load("digits", agents=10, partition="dirichlet", concentration=0.3, test_fraction=0.2)
problem = td.ModuleProblem(model, nn.CrossEntropyLoss(), data, batch_size=32)

optimizer = partial(torch.optim.SGD, lr=0.1, momentum=0.5)
topology = td.Topology(td.graphs.cycle(10))
result = td.solve(problem, topology, "dsgd", optimizer=optimizer, max_iters=500)

model.load_state_dict(result.state_dict)  # its inputs are (X − problem.centre)·problem.scale
print(f"Accuracy {result.test['accuracy']:.3f}, against {result.test_alone['accuracy']:.3f} alone.")
