import numpy as np
import pytest
from scipy.optimize import minimize

import heterofuse as hf
from heterofuse.penalties import TwoLevelPrior

PRIOR = TwoLevelPrior(
    hf.GDP(),
    (slice(0, 4), slice(4, 7)),
    (0.0, 0.0),
    block_strengths=(4.0, 3.0),
    block_units=(2.0, 1.5),
    component_units=(3.0, 5.0),
    component_strength=10.0,
)


@pytest.mark.parametrize("equal_curvature", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_steps_never_raise_the_objective_and_end_at_a_local_mode(seed, equal_curvature):
    rng = np.random.default_rng(seed)
    target = rng.normal(size=(7, 3)) * [6, 2, 0.3]
    curvature = np.ones(7) if equal_curvature else rng.uniform(0.5, 2, 7)

    def objective(flat):
        return curvature @ np.sum((flat.reshape(7, 3) - target) ** 2, axis=1) / 2 + PRIOR.value(flat.reshape(7, 3))

    loadings, history = target.copy(), []
    for _ in range(500):
        loadings = PRIOR.shrink(target.copy(), loadings, curvature)
        history.append(objective(loadings))
    assert np.diff(history).max() < 1e-10
    assert loadings[:, 0].all()
    assert not loadings[:, 2].any()
    near = [(value - 0.02, value + 0.02) for value in loadings.ravel()]
    assert minimize(objective, loadings.ravel(), method="Powell", bounds=near).fun > history[-1] - 1e-6


def test_joining_a_component_costs_less_than_a_new_one():
    joined, apart = np.zeros((2, 7, 2))
    joined[:4, 0] = apart[:4, 0] = 10
    joined[4:, 0] = apart[4:, 1] = 2
    block_term = 3.0 * np.log1p(np.sqrt(12) / 1.5)
    alone = PRIOR.value(joined * (np.arange(7) < 4)[:, None])
    assert PRIOR.value(joined) - alone < 1.02 * block_term < 0.5 * (PRIOR.value(apart) - alone)
