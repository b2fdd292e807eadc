"""The density that NUTS runs on is the posterior of ``to_pymc``, and its hand-written gradient is right."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import wishart

import heterofuse as hf
from helpers import FAMILY_EXAMPLES, assert_constraints, ignore_data_warnings, ignore_fit_warnings, low_rank
from heterofuse.bayes.nuts.compression import Compressed
from heterofuse.bayes.nuts.density import Density
from heterofuse.bayes.nuts.layout import count_coordinates
from heterofuse.penalties import PENALTIES, SPARSITIES

pytestmark = [ignore_fit_warnings, ignore_data_warnings]


def density_of(model, structure="selected", sample_dispersion=False, offset_sd=None):
    """In float64, so that finite differences can judge it."""
    target = model._target(structure, sample_dispersion, offset_sd)
    target.__dict__["problem"] = target.fit.problem(np.float64)
    return Density(target)


def assert_gradient(density):
    for rng in np.random.default_rng(0).spawn(3):
        position, direction = rng.normal(size=(2, density.size))
        ahead, behind = (density(position + step * direction)[0] for step in (1e-7, -1e-7))
        assert density(position)[1] @ direction == pytest.approx((ahead - behind) / 2e-7, rel=1e-4, abs=1e-3)


def small_study(family, width=6):
    """Gaps in one block, and four samples that lack the other."""
    own = low_rank(family, shape=(24, 7), strength=1.0, missing=0.1)[0]
    return {"own": own, "other": low_rank(hf.Gaussian(), shape=(24, width), strength=1.5)[0].iloc[4:]}


@pytest.fixture(scope="module")
def wide():
    """A Gaussian block with five times as many features as samples, two of them with gaps."""
    blocks = small_study(hf.Poisson(), width=100)
    blocks["other"].iloc[[0, 3], [5, 50]] = np.nan
    return hf.PESCA({"own": "poisson"}, lam={"own": 2.0, "other": 5.0}, n_components=2).fit(blocks)


@pytest.mark.parametrize("family", FAMILY_EXAMPLES.values(), ids=FAMILY_EXAMPLES)
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("sparsity", SPARSITIES)
def test_the_gradient_matches_finite_differences(family, penalty, sparsity):
    lam = {"group": 0.4, "group_l1": 0.03, "composite": 0.03}.get(sparsity, 0.3)
    settings = {"penalty": PENALTIES[penalty](), "sparsity": sparsity, "lam": lam, "max_iter": 10}
    model = hf.PESCA({"own": family}, n_components=2, **settings).fit(small_study(family))
    assert model.n_components_ > 0
    assert_gradient(density_of(model, sample_dispersion=True, offset_sd=2.0))


@pytest.mark.parametrize("structure", ["selected", "free"])
def test_a_wide_gaussian_block_is_compressed_and_keeps_its_gradient(wide, structure):
    density = density_of(wide, structure, sample_dispersion=True)
    assert [len(piece.features) for piece in density.pieces if isinstance(piece, Compressed)] == [98]
    assert density.size <= count_coordinates(wide._target(structure, False, None)) < 150 + density.size / 10
    assert density.walls
    assert_gradient(density)


def test_a_compressed_draw_has_the_likelihood_and_the_norms_of_its_position(wide):
    density, rng = density_of(wide), np.random.default_rng(0)
    position, target = rng.normal(size=density.size), wide._target("selected", False, None)
    first, second = (density.to_draw(position, rng).point for _ in range(2))
    assert_constraints(first.scores)
    assert np.abs(first.loadings - second.loadings).max() > 1
    problem = target.fit.problem(np.float64)
    np.testing.assert_allclose(problem.deviances(first), problem.deviances(second), rtol=1e-10)
    np.testing.assert_allclose(first.loadings.T @ first.loadings, second.loadings.T @ second.loadings, rtol=1e-10)


def test_under_a_flat_prior_the_features_without_data_have_a_wishart_gram_matrix():
    model = hf.GSCA(penalty=None, n_components=2).fit(low_rank(hf.Gaussian(), shape=(12, 60))[0])
    density, rng, differences = density_of(model), np.random.default_rng(0), []
    (piece,), position = density.pieces, rng.normal(size=density.size)
    in_triangle = density.spans[0].start + np.flatnonzero(np.nonzero(piece.free)[1] >= 12)
    for entries in rng.normal(size=(4, 6)):
        position[in_triangle], root = entries, np.diag(np.sqrt(piece.powers))
        root[np.tril_indices(3)] += entries
        log_jacobian = np.log(root.diagonal()) @ [3, 2, 1]
        differences.append(density(position)[0] - wishart.logpdf(root @ root.T, 60 - 12, np.eye(3)) - log_jacobian)
    assert np.ptp(differences) < 1e-3


def pymc_point(model, density, position):
    """The variables of ``to_pymc`` at a position, where the prior of the raw scores is at its peak."""
    target, draw = model._target("selected", False, None), density.to_draw(position, None)
    effects = draw.point.effects @ np.linalg.inv(target.fit.design.factored[1]).T
    point = {"raw_scores": np.sqrt(len(draw.point.scores)) * draw.point.scores}
    for part in target.parts():
        point |= {f"free_offsets_{part.key}": effects[part.run, 0], f"free_effects_{part.key}": effects[part.run, 1:]}
        if part.fitted.family.rescalable:
            point[f"log_noise_{part.key}"] = np.log(draw.noise[part.index_])
    for run, part in zip(target.prior.runs, target.parts(), strict=False):
        free, loadings = (matrix[run][:, target.active(run)] for matrix in (target.free, draw.point.loadings))
        name = "free_loadings" if len(target.prior.runs) == 1 else f"free_loadings_{part.key}"
        point[name] = loadings if free.all() else loadings[free]
    return point


@pytest.mark.usefixtures("no_compilation")
@pytest.mark.parametrize(
    "estimator", [hf.PESCA(lam=0.6), hf.PESCA(lam=0.8, sparsity="element"), hf.GSCA(lam=3.0)], ids=repr
)
def test_it_is_the_pymc_model_after_a_change_of_variables(estimator):
    covariates = pd.DataFrame({"age": np.linspace(20, 60, 24)})
    model = estimator.set_params(families={"own": "poisson"}, n_components=2, size_factors=True, max_iter=50)
    model.fit(small_study(hf.Poisson(), width=20), covariates=covariates)
    options, differences = {"sample_dispersion": True, "offset_sd": 2.0}, []
    density, logp = density_of(model, **options), model.to_pymc(**options).compile_logp()
    for rng in np.random.default_rng(0).spawn(3):
        own, others = np.split(rng.normal(size=density.size), [model.scores_.size])

        def variables(others, own=own):
            _, *values = pymc_point(model, density, np.append(own, others)).values()
            return np.concatenate([np.ravel(value) for value in values])

        log_volume = np.linalg.slogdet(approx_fprime(others, variables, 1e-6))[1]
        position, log_raw_scores = np.append(own, others), density.scores.place(own)[1]
        expected = logp(pymc_point(model, density, position)) + log_volume + log_raw_scores
        differences.append(density(position)[0] - expected)
    assert np.ptp(differences) < 1e-4


def test_the_coordinates_favour_no_scores_over_others(wide):
    """Turning Z about the design's span turns the scores with it, and must not change its density."""
    scores, rng = density_of(wide).scores, np.random.default_rng(0)
    n, rank = wide.scores_.shape
    linear = np.array([(scores.width * scores._stretch(row.reshape(rank, n))).ravel() for row in np.eye(n * rank)]).T
    position, others = rng.normal(size=n * rank), np.linalg.svd(scores.basis)[0][:, 1:]
    turn = others @ np.linalg.qr(rng.normal(size=(n - 1, n - 1)))[0] @ others.T + scores.basis @ scores.basis.T
    raw = scores.centre + (linear @ position).reshape(rank, n)
    turned = np.linalg.solve(linear, (raw @ turn.T - scores.centre).ravel())
    np.testing.assert_allclose(scores.place(turned)[0], turn @ scores.place(position)[0], atol=1e-9)
    assert scores.place(turned)[1] == pytest.approx(scores.place(position)[1])


def test_an_impossible_position_has_no_density(wide):
    density = density_of(wide)
    logp, gradient = density(np.full(density.size, 1e200))
    assert logp == -np.inf
    assert np.isfinite(gradient).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::heterofuse.SamplingWarning")
def test_draws_agree_with_pymc_sampling_the_plain_model(wide):
    ours = wide.sample(1500, 300, random_seed=0, sample_dispersion=True).posterior
    with wide.to_pymc(sample_dispersion=True):
        plain = pm.sample(1000, tune=500, chains=2, random_seed=0, init="adapt_diag", nuts_sampler="pymc").posterior

    def invariants(posterior):
        """Quantities that no rotation of the components changes."""
        scores, loadings = posterior["scores"].to_numpy(), posterior["loadings_other"].to_numpy()
        theta = scores @ loadings.swapaxes(-1, -2) + posterior["offsets_other"].to_numpy()[:, :, None]
        lacking = np.square(scores[:, :, :4]).sum(axis=(2, 3))
        sizes = np.square(loadings).sum(axis=(2, 3))
        whole = np.stack([lacking, sizes, posterior["dispersion_other"]], axis=2)
        return np.concatenate([whole, theta[:, :, 10, :20]], axis=2).reshape(-1, 23)

    first, second = invariants(ours), invariants(plain)
    np.testing.assert_allclose((first.mean(axis=0) - second.mean(axis=0)) / second.std(axis=0), 0, atol=0.25)
    np.testing.assert_allclose(first.std(axis=0) / second.std(axis=0), 1, atol=0.15)


@pytest.mark.parametrize("structure", ["selected", "free"])
def test_the_default_prior_keeps_its_gradient(structure):
    model = hf.PESCA().fit(small_study(hf.Poisson()))
    assert model.result_.prior.coupled
    assert model.structure_.all().any()
    assert_gradient(density_of(model, structure))
