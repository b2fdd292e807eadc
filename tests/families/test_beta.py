import numpy as np
import pytest
from scipy import integrate
from scipy.special import expit

import heterofuse as hf
from helpers import assert_round_trip, log_likelihood, low_rank
from heterofuse.families.base import FAMILIES

Beta = FAMILIES["beta"]


@pytest.fixture(scope="module")
def methylation():
    dispersions = np.exp(np.random.default_rng(0).normal(-3, 0.7, 80))
    return *low_rank(Beta(dispersions), shape=(120, 80), strength=0.6, missing=0.05), dispersions


@pytest.mark.parametrize("dispersion", [0.002, 0.05, 0.3])
@pytest.mark.parametrize("theta", [-1.0, 0.0, 0.8])
def test_the_curvature_is_the_variance_of_the_gradient(dispersion, theta):
    family, at = Beta(dispersion), np.array([theta])

    def term(x):
        return family.loss_and_gradient(np.array([x]), at)[1][0] ** 2 * np.exp(log_likelihood(family, x, theta))

    expected = integrate.quad(term, 0, 1, points=[expit(theta)])[0]
    assert family.curvature(at, at)[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("estimator", [hf.PESCA, hf.GSCA])
@pytest.mark.slow
def test_it_fits_predicts_saves_and_samples(methylation, estimator, tmp_path):
    x, theta, dispersions = methylation
    model = assert_round_trip(estimator("beta").fit(x), tmp_path / "fit.nc")
    assert model.n_components_ == 2
    assert hf.relative_squared_error(theta, model.predict(kind="link")["X"]) < 0.02
    errors = np.log(model.families_["X"].dispersion / dispersions)
    assert abs(errors.mean()) < 0.1
    assert errors.std() < 0.2
    np.testing.assert_allclose(model.transform(x), model.scores_, atol=0.01)
    result = model.sample(100, method="laplace", theta=True, posterior_predictive="missing", random_seed=0)
    lower, upper = np.quantile(result.posterior["theta_X"], [0.05, 0.95], axis=(0, 1))
    assert 0.85 < np.mean((lower < theta) & (theta < upper)) < 0.95
    assert hf.intervals(result, "missing")["mean"].between(0, 1, "neither").all()


def test_exact_zeros_and_ones_move_half_a_step_inside_with_a_warning(methylation):
    rounded = (methylation[0] ** 2).round(2)
    with pytest.warns(hf.DataWarning, match=r"'X': \d+ features have values of exactly 0 or 1.* as 0.005"):
        model = hf.PESCA("beta", lam=20.0).fit(rounded)
    moved = hf.PESCA("beta", lam=20.0).fit(rounded.clip(0.005, 0.995))
    np.testing.assert_allclose(model.predict()["X"], moved.predict()["X"], atol=0.01)
    with pytest.raises(hf.DataError, match="takes numbers from 0 to 1"):
        hf.PESCA("beta").fit(100 * rounded)
