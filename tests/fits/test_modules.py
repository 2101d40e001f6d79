"""Neural networks, against ordinary PyTorch training."""

from copy import deepcopy
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector
from torch.utils.data import Subset, TensorDataset

import torchdec as td
from torchdec import graphs


@pytest.fixture
def rows():
    torch.manual_seed(0)
    return TensorDataset(torch.randn(48, 5, dtype=torch.float64), torch.randint(3, (48,)))


def shards(rows):
    return [Subset(rows, range(start, start + 12)) for start in range(0, 48, 12)]


class Branching(nn.Linear):
    """Its path depends on its input, which `vmap` cannot follow."""

    def forward(self, inputs):
        return super().forward(inputs if inputs.abs().max() < 100 else inputs / 100)


@pytest.mark.parametrize("layer", [nn.Linear, Branching])
@pytest.mark.parametrize("momentum", [0, 0.9])
def test_dsgd_on_a_complete_graph_is_sgd(rows, layer, momentum):
    model = nn.Sequential(layer(5, 8), nn.Tanh(), nn.Linear(8, 3)).double()
    model[0].bias.requires_grad_(False)
    make = partial(torch.optim.SGD, lr=0.2, momentum=momentum, weight_decay=0.01)
    problem = td.ModuleProblem(model, nn.CrossEntropyLoss(), shards(rows), batch_size=None)
    result = td.solve(
        problem, td.Topology(graphs.complete(4)), "dsgd", optimizer=make, max_iters=30
    )

    optimizer = make(model.parameters())
    for _ in range(30):
        optimizer.zero_grad()
        cross_entropy(model(rows.tensors[0]), rows.tensors[1]).backward()
        optimizer.step()
    torch.testing.assert_close(result.state_dict, model.state_dict(), rtol=0, atol=1e-10)
    assert problem.loss.vectorized == (layer is nn.Linear)


def test_local_steps_and_buffers_are_each_agents_own(rows):
    model = nn.Sequential(nn.Linear(5, 3), nn.BatchNorm1d(3)).double()
    problem = td.ModuleProblem(model, nn.CrossEntropyLoss(), shards(rows), batch_size=None)
    topology, make = td.Topology(graphs.path(4)), partial(torch.optim.RMSprop, lr=0.01, eps=1e-3)
    algorithm = td.optim.build("dsgd", problem, topology, optimizer=make, local_steps=3)
    algorithm.step()

    copies = [deepcopy(model) for _ in range(4)]
    for own, shard in zip(copies, shards(rows), strict=True):
        optimizer, (inputs, targets) = make(own.parameters()), rows[shard.indices]
        for _ in range(3):
            optimizer.zero_grad()
            cross_entropy(own(inputs), targets).backward()
            optimizer.step()
    stack = torch.stack([parameters_to_vector(own.parameters()) for own in copies])
    torch.testing.assert_close(algorithm.x, topology.mixing_matrix @ stack.detach())
    means = torch.stack([own[1].running_mean for own in copies])
    torch.testing.assert_close(problem.loss.buffers["1.running_mean"], means)


@pytest.mark.parametrize(
    ("width", "reduction", "message"),
    [(4, "mean", r"inputs of shape \[2, 5\]"), (5, "none", "one number")],
)
def test_a_model_or_loss_that_does_not_fit_the_data_is_refused(rows, width, reduction, message):
    with pytest.raises(td.InputError, match=message):
        td.ModuleProblem(
            nn.Linear(width, 3), nn.CrossEntropyLoss(reduction=reduction), shards(rows)
        )


def test_the_default_rate_suits_a_target_far_from_one():
    torch.manual_seed(0)
    data = td.load("diabetes", 4)
    problem = td.ModuleProblem(td.mlp(10, 1), nn.MSELoss(), data)
    assert (
        td.solve(problem, td.Topology(graphs.cycle(4)), max_iters=200).objective < data.y.var() / 2
    )


def test_skewed_digits_match_pooled_training_with_and_without_compression():
    torch.manual_seed(0)
    model, data = td.mlp(64, 10).double(), td.load("digits", 10, "dirichlet", test_fraction=0.2)
    problem = td.ModuleProblem(model, nn.CrossEntropyLoss(), data)
    plain, compressed = (
        td.solve(problem, td.Topology(graphs.cycle(10), channel=channel), max_iters=600)
        for channel in (td.Channel(), td.Channel(compress=td.Quantize(4)))
    )

    inputs, held = (
        torch.from_numpy((p.X - problem.centre) * problem.scale) for p in (data, data.test)
    )
    targets, optimizer = torch.from_numpy(data.y).long(), torch.optim.SGD(model.parameters(), 0.1)
    for batch in torch.randint(len(targets), (600, 320)):
        optimizer.zero_grad()
        cross_entropy(model(inputs[batch]), targets[batch]).backward()
        optimizer.step()
    pooled = (model(held).argmax(1).numpy() == data.test.y).mean()
    assert plain.test["accuracy"] > pooled - 0.02
    assert plain.test["accuracy"] > plain.test_alone["accuracy"] + 0.2
    assert compressed.test["accuracy"] > plain.test["accuracy"] - 0.01
    assert 5 * compressed.bytes_sent < plain.bytes_sent
