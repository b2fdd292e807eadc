import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import heterofuse as hf
from heterofuse.penalties import SPARSITIES
from heterofuse.penalties.normalisation import LoadingDensity

pytestmark = pytest.mark.usefixtures("no_compilation")


def test_gdp_integrates_to_one_and_draws_follow_it():
    variable, grid = hf.bayes.GDP.dist(3.5, 2.0), np.sinh(np.linspace(-12, 12, 40_001))
    assert integrate.trapezoid(np.exp(pm.logp(variable, grid).eval()), grid) == pytest.approx(1, abs=1e-5)
    draws = pm.draw(hf.bayes.GDP.dist(3.5, 2.0, size=4000), random_seed=0)
    assert stats.kstest(np.abs(draws) / 2, stats.betaprime(1, 2.5).cdf).pvalue > 0.001
    assert abs(np.mean(draws > 0) - 0.5) < 0.03


def test_group_gdp_integrates_to_one_and_its_length_is_beta_prime():
    radii = np.sinh(np.linspace(0, 12, 20_001))
    density = np.exp(pm.logp(hf.bayes.GroupGDP.dist(6.0, 0.5, dimension=3), np.outer(radii, [0.6, 0, 0.8])).eval())
    assert integrate.trapezoid(density * 4 * np.pi * radii**2, radii) == pytest.approx(1, abs=1e-5)
    draws = pm.draw(hf.bayes.GroupGDP.dist(9.0, 0.5, shape=(4000, 5)), random_seed=0)
    lengths = np.linalg.norm(draws, axis=1)
    assert stats.kstest(lengths / 0.5, stats.betaprime(5, 4).cdf).pvalue > 0.001
    np.testing.assert_allclose(np.cov((draws / lengths[:, None]).T), np.eye(5) / 5, atol=0.02)


def test_they_work_in_a_users_model_with_dims_and_random_parameters():
    with pm.Model(coords={"group": [1, 2], "feature": list("abc")}) as model:
        strength = 4 + pm.HalfNormal("extra", dims="group")
        hf.bayes.GroupGDP("b", strength, dims=("group", "feature"))
        hf.bayes.GDP("c", 2.0, pm.HalfNormal("gamma"), dims="feature")
        prior = pm.sample_prior_predictive(3, random_seed=0).prior
    point = model.initial_point()
    assert (point["b"].shape, point["c"].shape, prior["b"].shape) == ((2, 3), (3,), (1, 3, 2, 3))
    assert np.isfinite(model.compile_dlogp()(point)).all()


def test_an_improper_prior_is_unnormalised_and_explains_its_lack_of_draws():
    variable = hf.bayes.GroupGDP.dist(2.0, dimension=4)
    assert pm.logp(variable, np.full(4, 1.5)).eval() == pytest.approx(-2 * np.log(4))
    with pytest.raises(ValueError, match="improper unless its strength exceeds 4"):
        pm.draw(variable)


@pytest.mark.parametrize("function", [hf.GDP(0.7), hf.Lq(0.7)], ids=str)
@pytest.mark.parametrize("sparsity", ["group", "group_l1", "element", "row"])
def test_the_loading_priors_constant_and_draws_match_quadrature(function, sparsity):
    density = LoadingDensity(function, SPARSITIES[sparsity], 7.0, np.ones((2, 1), bool))
    axis = np.append(0, np.geomspace(1e-6, 1e3, 600))
    pairs = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    sizes = np.abs(pairs) if sparsity in ("element", "row") else SPARSITIES[sparsity].sizes(pairs, function)[None]
    weights = np.exp(-function.value(sizes, 7.0).sum(axis=0)).reshape(len(axis), -1)
    mass, moment = (4 * integrate.trapezoid(integrate.trapezoid(w, axis), axis) for w in (weights, weights * axis))
    assert density.log_constant() == pytest.approx(np.log(mass), abs=1e-3)
    draws = [density.draw(rng)[0, 0] for rng in np.random.default_rng(0).spawn(4000)]
    assert np.mean(np.abs(draws)) == pytest.approx(moment / mass, rel=0.08)
