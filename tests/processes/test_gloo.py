"""Several processes give what one gives, and keep to their neighbours and their own files."""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch.distributed as dist
from cases import CASES, make

import torchdec as td

STEPS = 25


def run_cases(folder, stop):
    """Run every case to iteration `stop`, going on from its checkpoint in `folder` if any."""
    trainers = (td.Trainer(stop, 0, folder=folder and folder / "-".join(case)) for case in CASES)
    with mock.patch("torchdec.training.logs.draw", return_value=b""):
        return [t.fit(make(*c), resume=bool(folder)) for t, c in zip(trainers, CASES, strict=True)]


def assert_alike(results, expected):
    for case, ours, theirs in zip(CASES, results, expected, strict=True):
        assert float((ours.x - theirs.x).abs().max() / theirs.x.abs().max()) < 1e-10, case
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-10), case
        assert (ours.rounds, ours.bytes_sent) == (theirs.rounds, theirs.bytes_sent), case


def test_every_case_agrees_on_two_processes_and_resumes_on_three(tmp_path):
    two = td.launch(run_cases, tmp_path, STEPS, processes=2)
    assert_alike(two, run_cases(None, STEPS))
    three = td.launch(run_cases, tmp_path, 2 * STEPS, processes=3)
    assert_alike(three, run_cases(None, 2 * STEPS))


def watched_fit(folder):
    """Fit to a folder of files on a path; each rank's files opened and messages of ten rounds."""
    opened = set()

    def note(event, arguments):
        if event == "open" and str(arguments[0]).endswith(".csv"):
            opened.add(Path(arguments[0]).stem)

    sys.addaudithook(note)
    data = td.load(folder, task="classification", target="state", test_fraction=0.2)
    problem, topology = td.logistic(data), td.Topology(td.graphs.path(5))
    algorithm = td.optim.build("dda", problem, topology, gossip="plain")
    with (
        mock.patch.object(dist, "isend", wraps=dist.isend) as send,
        mock.patch.multiple(dist, all_reduce=None, all_gather=None, broadcast=None),
    ):
        for _ in range(10):
            algorithm.step()
    sent = sorted((call.args[1], len(call.args[0])) for call in send.call_args_list)
    return td.world().share([sorted(opened), sent]), td.solve(problem, topology)


def test_a_rank_keeps_to_its_own_files_and_its_neighbours(tmp_path):
    random = np.random.default_rng(0)
    for agent in range(5):
        dose, age = random.normal(size=(2, 30))
        site = random.choice(["north", "south"] if agent < 4 else ["west", "north"], 30)
        state = np.where(dose + random.normal(size=30) > 0, "well", "ill") if agent else "ill"
        table = pd.DataFrame({"dose": dose, "age": 10 * age, "area": site, "state": state})
        table[np.roll(table.columns, agent)].to_csv(tmp_path / f"a{agent}.csv", index=False)

    seen, result = td.launch(watched_fit, tmp_path, processes=3)
    assert [files for files, _ in seen] == [["a0", "a1"], ["a2", "a3"], ["a4"]]
    # One message a round to each neighbouring rank, with the one boundary agent's row.
    assert [sent for _, sent in seen] == [
        [[1, 1]] * 10,
        [[0, 1]] * 10 + [[2, 1]] * 10,
        [[1, 1]] * 10,
    ]

    data = td.load(tmp_path, task="classification", target="state", test_fraction=0.2)
    alone = td.solve(td.logistic(data), td.Topology(td.graphs.path(5)))
    assert result.status == "converged"
    assert result.model.schema == alone.model.schema
    np.testing.assert_allclose(result.model.coef, alone.model.coef, atol=1e-9)
    assert result.test == pytest.approx(alone.test, abs=1e-3)
    assert result.test_alone == pytest.approx(alone.test_alone, abs=1e-3)
