import numpy as np
import pytest

import heterofuse as hf
from helpers import assert_constraints
from heterofuse.simulation.multiblock import CASES, PATTERNS


@pytest.mark.parametrize("case", CASES)
def test_each_structure_has_its_rank_and_signal_to_noise_ratio(case):
    truth = hf.simulate_pesca(case, "GGG", random_state=case)
    noise = [(truth.blocks[name] - theta).to_numpy() for name, theta in truth.theta.items()]
    assert_constraints(truth.scores)
    for pattern, ratio in zip(PATTERNS, CASES[case], strict=True):
        own = (truth.structure.to_numpy() == np.isin(range(3), pattern)[:, None]).all(axis=0)
        signal = np.vstack(list(truth.loadings.values()))[:, own]
        assert own.sum() == (3 if ratio else 0)
        assert np.sum(signal**2) == pytest.approx(ratio * sum(np.sum(noise[block] ** 2) for block in pattern))


def test_binary_blocks_have_the_marginal_probability():
    truth = hf.simulate_pesca(7, "B-B-B")
    assert truth.blocks["x1"].shape == (200, 1000)
    assert truth.blocks["x1"].to_numpy().mean() == pytest.approx(21 / 202, abs=0.005)


@pytest.mark.parametrize("width", [4, 60])
def test_modified_rv_matches_its_definition(width):
    x, y = np.random.default_rng(0).normal(size=(2, 20, width))
    y += x
    first, second = (gram - np.diag(np.diag(gram)) for gram in (x @ x.T, y @ y.T))
    assert hf.modified_rv(x, y) == pytest.approx(
        np.sum(first * second) / np.linalg.norm(first) / np.linalg.norm(second)
    )
    assert hf.modified_rv(x, -3 * x[:, ::-1]) == pytest.approx(1)
    assert hf.modified_rv(x, y[:, :0]) == 0


def test_metrics_refuse_mismatched_shapes():
    with pytest.raises(ValueError, match="same shape"):
        hf.relative_squared_error(np.ones((3, 2)), np.ones(2))
