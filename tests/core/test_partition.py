import numpy as np
import pytest
from scipy import sparse

import torchdec as td

ROWS = np.arange(103.0)[:, None]
LABELS = np.random.default_rng(0).integers(3, size=103)


def held(shards):
    return [shards.shard(i)[0][:, 0].astype(int).tolist() for i in range(shards.agents)]


def test_contiguous_is_array_split():
    assert held(td.split(ROWS, LABELS)) == [p.tolist() for p in np.array_split(range(103), 10)]


@pytest.mark.parametrize("partition", ["shuffle", "by_label", "dirichlet"])
def test_a_partition_deals_every_row_once_with_its_label(partition):
    shards = td.split(ROWS, LABELS, 7, partition, test_fraction=0.2)
    rows = np.r_[shards.X[:, 0], shards.test.X[:, 0]].astype(int)
    assert sorted(rows) == list(range(103))
    np.testing.assert_array_equal(np.r_[shards.y, shards.test.y], LABELS[rows])
    assert shards.sizes.min() >= 1
    assert shards.test.rows == pytest.approx(20.6, abs=4)


def test_labels_are_skewed_as_asked():
    def purity(partition, **options):
        shards = td.split(ROWS, LABELS, 6, partition, **options)
        return sum(np.bincount(LABELS[rows]).max() for rows in held(shards)) / 103

    assert purity("shuffle") < 0.55 < purity("dirichlet", concentration=0.1)
    assert purity("by_label") > 0.85


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_moments_survive_a_large_offset_and_a_constant(kind):
    X = np.random.default_rng(0).normal(size=(50, 4)) * [1, 1e-3, 0, 1] + [0, 1e6, 0.1, 0]
    X[::2, 3] = 0
    mean, deviation = td.split(kind(X), np.zeros(50)).moments
    np.testing.assert_allclose(mean, X.mean(0))
    np.testing.assert_allclose(deviation, X.std(0) * [1, 1, 0, 1], rtol=1e-6)


def test_sparse_recovery_has_orthonormal_rows_and_sign_spikes():
    data = td.generators.sparse_recovery(5, 4, 64, 6)
    np.testing.assert_allclose(data.X @ data.X.T, np.eye(20), atol=1e-12)
    assert sorted(np.abs(data.truth))[-7:] == [0] + [1] * 6
    np.testing.assert_allclose(data.y, data.X @ data.truth, atol=1e-12)


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (ROWS[:4], LABELS[:4], "4 rows for 10 agents"),
        (np.where(ROWS == 5, np.nan, ROWS), LABELS, "1 NaN"),
        (ROWS, LABELS[1:], "one y for each row"),
    ],
)
def test_bad_arrays_are_refused(X, y, message):
    with pytest.raises(td.InputError, match=message):
        td.split(X, y)
