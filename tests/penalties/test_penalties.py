import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import ortho_group

import heterofuse as hf
from heterofuse.penalties import PENALTIES, SPARSITIES, BlockPrior


def test_values_match_the_formulas():
    assert hf.GDP(2).value(np.array(6.0), 3) == pytest.approx(3 * np.log(4))
    assert hf.Lq(0.5).value(np.array(9.0), 2) == pytest.approx(6)
    np.testing.assert_allclose(hf.SCAD(3).value(np.array([1.0, 4.0, 9.0]), 2), [2, (-16 + 48 - 4) / 4, 8])


@pytest.mark.parametrize("name", PENALTIES)
def test_slope_is_the_derivative_of_a_concave_function(name):
    function, sizes = PENALTIES[name](), np.linspace(0.1, 12, 50)
    slopes = function.slope(sizes, 2.0)
    np.testing.assert_allclose(
        slopes, (function.value(sizes + 1e-6, 2.0) - function.value(sizes - 1e-6, 2.0)) / 2e-6, atol=1e-6
    )
    assert (np.diff(slopes) <= 0).all()
    assert function.value(np.array(0.0), 2.0) == 0


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("sparsity", SPARSITIES.values(), ids=SPARSITIES)
@pytest.mark.parametrize("even", [True, False])
def test_shrinking_never_raises_its_objective(name, sparsity, even):
    function = PENALTIES[name]()
    for rng in np.random.default_rng(0).spawn(20):
        target, current = rng.normal(size=(2, 8, 3)) * rng.exponential(size=3)
        current[:, 0] *= rng.random() < 0.5
        curvature, strength = np.ones(8) if even else rng.exponential(size=8), rng.exponential()
        shrunk = sparsity.shrink(target, current, curvature, function, strength)
        before, after = (
            np.sum(curvature[:, None] * (b - target) ** 2) / 2 + sparsity.value(b, function, strength)
            for b in (current, shrunk)
        )
        assert after <= before + 1e-12


def test_repeated_shrinking_solves_the_weighted_group_lasso():
    rng = np.random.default_rng(1)
    target, curvature, current = rng.normal(size=(6, 1)), rng.exponential(size=6), np.zeros((6, 1))
    for _ in range(300):
        current = SPARSITIES["group"].shrink(target, current, curvature, hf.Lq(1), 0.4)
    best = minimize(
        lambda b: curvature @ (b - target[:, 0]) ** 2 / 2 + 0.4 * np.linalg.norm(b), target[:, 0], tol=1e-12
    )
    np.testing.assert_allclose(current[:, 0], best.x, atol=1e-5)


def test_rotation_unmixes_distinct_components():
    rng = np.random.default_rng(0)
    pure = rng.normal(size=(60, 3)) * (np.repeat(np.eye(3), 20, axis=0) * 30 + 0.1)
    mixed = pure @ ortho_group.rvs(3, random_state=rng)
    prior = BlockPrior(hf.GDP(), (slice(0, 20), slice(20, 40), slice(40, 60)), (1.0, 1.0, 1.0))
    assert prior.value(mixed @ prior.rotation(mixed, 100)) <= prior.value(pure) < 0.7 * prior.value(mixed)


@pytest.mark.parametrize("make", [lambda: hf.GDP(0), lambda: hf.Lq(1.5), lambda: hf.SCAD(1)])
def test_bad_parameters_are_refused(make):
    with pytest.raises(ValueError, match="needs"):
        make()
