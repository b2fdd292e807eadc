import numpy as np
import pymc as pm
import pytest

import heterofuse as hf
from helpers import (
    FAMILY_EXAMPLES,
    crossed,
    ignore_data_warnings,
    ignore_fit_warnings,
    log_likelihood,
    low_rank,
    mixed_truth,
)
from heterofuse.penalties import PENALTIES, SPARSITIES, TwoLevelPrior

pytestmark = [ignore_fit_warnings, ignore_data_warnings, pytest.mark.usefixtures("no_compilation")]


def two_blocks(family):
    own = low_rank(family, shape=(40, 12), strength=1.0, missing=0.1)[0]
    return {"own": own, "other": low_rank(hf.Gaussian(), shape=(40, 9), strength=1.5)[0].iloc[4:]}


def penalty_of(model, loadings):
    """The thesis's penalty, or the default one, written out."""
    if isinstance(prior := model.result_.prior, TwoLevelPrior):
        norms = np.array([np.linalg.norm(loadings[name], axis=0) for name in sorted(loadings)])
        whole = np.linalg.norm(norms.T / prior.component_units, axis=1)
        by_block = np.log1p(norms.T / prior.block_units) @ prior.block_strengths
        return np.sum(by_block + prior.component_strength * np.log1p(whole))
    g, total = model.penalty, 0.0
    for name, b in loadings.items():
        lam, width = model.lam_[name], len(b)
        sizes, strength = {
            "group": (np.linalg.norm(b, axis=0), lam * np.sqrt(width)),
            "group_l1": (np.abs(b).sum(axis=0), lam * width),
            "element": (np.abs(b), lam),
            "composite": (g.value(np.abs(b), 1).sum(axis=0), lam * width),
            "row": (np.linalg.norm(b, axis=1), lam),
        }[model.sparsity]
        total += g.value(sizes, strength).sum()
    return total


def gaps(model, blocks, families, penalty, **options):
    """Log-density + objective at the fit and at random points that meet the constraints."""
    pymc_model = model.to_pymc(**options)
    names = ["scores", *(f"{kind}_{name}" for name in blocks for kind in ("offsets", "loadings"))]
    outputs = [pymc_model.logp(), *pymc_model.replace_rvs_by_values([pymc_model[name] for name in names])]
    evaluate, start = pymc_model.compile_fn(outputs, inputs=pymc_model.value_vars), pymc_model.initial_point()
    for step, rng in zip([0, 0.1, 0.3, 0.3], np.random.default_rng(0).spawn(4), strict=True):
        point = {name: value + step * rng.normal(size=value.shape) for name, value in start.items()}
        left, _, right = np.linalg.svd(point["raw_scores"] - point["raw_scores"].mean(axis=0), full_matrices=False)
        logp, *values = evaluate(point | {"raw_scores": np.sqrt(len(left)) * left @ right})
        at = dict(zip(names, values, strict=True))
        objective = penalty(model, {name: at[f"loadings_{name}"] for name in blocks})
        for name, frame in blocks.items():
            x = frame.reindex(model.scores_.index).to_numpy()
            theta = at[f"offsets_{name}"] + at["scores"] @ at[f"loadings_{name}"].T
            family = model.families_[name] if name in model.thresholds_ else families[name]
            objective -= log_likelihood(family, x, theta)[~np.isnan(x)].sum()
        if not step:
            assert objective == pytest.approx(model.objective_, rel=1e-5)
        yield logp + objective


@pytest.mark.parametrize(("name", "penalty", "sparsity"), crossed(FAMILY_EXAMPLES, PENALTIES, SPARSITIES))
def test_log_density_plus_objective_is_constant(name, penalty, sparsity):
    family = FAMILY_EXAMPLES[name]
    blocks, families = two_blocks(family), {"own": family, "other": hf.Gaussian(1.0)}
    lam = {"group": 0.4, "group_l1": 0.03, "composite": 0.03}.get(sparsity, 0.3)
    settings = {"penalty": PENALTIES[penalty](), "sparsity": sparsity, "lam": lam, "scale": None, "max_iter": 10}
    model = hf.PESCA(families, n_components=2, **settings).fit(blocks)
    assert np.ptp(list(gaps(model, blocks, families, penalty_of))) < 1e-6


@pytest.mark.slow
def test_freeing_every_group_adds_parameters_and_keeps_the_density():
    truth = mixed_truth()
    model = hf.PESCA(truth.families, scale=None).fit(truth.blocks)
    sizes = [model.to_pymc(structure=kind).initial_point()["free_loadings_x1"].shape for kind in ("selected", "free")]
    assert sizes == [(60, 2), (60, model.n_components_)] != [(60, 2), (60, 2)]
    assert np.ptp(list(gaps(model, truth.blocks, truth.families, penalty_of, structure="free"))) < 1e-6


def gain_of_find_map(model):
    with model.to_pymc() as pymc_model:
        logp, start = pymc_model.compile_logp(), pymc_model.initial_point()
        best = pm.find_MAP(progressbar=False, maxeval=25)
    return logp({name: best[name] for name in start}) - logp(start)


@pytest.mark.parametrize("family", FAMILY_EXAMPLES.values(), ids=FAMILY_EXAMPLES)
@pytest.mark.parametrize("penalty", [hf.GDP(), hf.Lq(0.5), hf.Lq(1)], ids=str)
@pytest.mark.slow
def test_find_map_gains_nothing_on_a_converged_fit(family, penalty):
    lam = {hf.GDP(): 2.5, hf.Lq(0.5): 1.0, hf.Lq(1): 0.4}[penalty]
    model = hf.PESCA({"own": family}, penalty=penalty, lam=lam, n_components=2, tol=1e-12, max_iter=5000).fit(
        two_blocks(family)
    )
    assert model.n_components_ > 0
    assert -1e-6 < gain_of_find_map(model) < 0.05


@pytest.mark.slow
def test_find_map_does_gain_on_an_unconverged_fit(fitted, blocks):
    init = {
        "scores": fitted.scores_,
        "offsets": fitted.offsets_,
        "loadings": {k: 0.8 * b for k, b in fitted.loadings_.items()},
    }
    assert gain_of_find_map(hf.PESCA(lam=fitted.lam_, max_iter=0).fit(blocks, init=init)) > 50


@pytest.mark.slow
def test_the_model_has_labels_observed_variables_and_starts_at_the_fit(blocks):
    blocks["x1"] = blocks["x1"].iloc[::-1, ::-1].iloc[3:] * 1000
    blocks["x2"].iloc[0, 0] = np.nan
    model = hf.PESCA().fit(blocks)
    pymc_model = model.to_pymc(sample_dispersion=True)
    assert pymc_model.coords["feature_x1"] == tuple(blocks["x1"].columns)
    data = {variable.name: pymc_model.rvs_to_values[variable].eval() for variable in pymc_model.observed_RVs}
    assert data["data_x2"].shape == (80 * 90 - 1,)
    np.testing.assert_array_equal(data["data_x1"], blocks["x1"].iloc[::-1, ::-1])
    outputs = pymc_model.replace_rvs_by_values(
        [pymc_model[name] for name in ("scores", "loadings_x1", "dispersion_x1")]
    )
    values = pymc_model.compile_fn(outputs, inputs=pymc_model.value_vars, on_unused_input="ignore")(
        pymc_model.initial_point()
    )
    for value, expected in zip(values, (model.scores_, model.loadings_["x1"], model.dispersion_["x1"]), strict=True):
        np.testing.assert_allclose(value, expected, rtol=1e-7, atol=1e-8)


@pytest.mark.slow
def test_an_outcome_can_be_regressed_on_the_scores(fitted):
    outcome = 5 * fitted.scores_["C2"] + np.random.default_rng(0).normal(0, 0.05, 80)
    with fitted.to_pymc() as model:
        slopes = pm.Normal("slopes", 0, 10, dims="component")
        pm.Normal("outcome", model["scores"] @ slopes, 0.3, observed=outcome, dims="sample")
        best = pm.find_MAP(vars=[slopes], progressbar=False)
    np.testing.assert_allclose(best["slopes"], [0, 5, 0, 0], atol=0.2)


def test_prior_draws_exist_only_where_the_prior_is_proper(blocks):
    data = {"x1": blocks["x1"]}
    with hf.PESCA(lam=12.0).fit(data).to_pymc(offset_sd=1.0):
        prior = pm.sample_prior_predictive(5, random_seed=0)
    scores = prior.prior["scores"].to_numpy()[0]
    np.testing.assert_allclose(scores.transpose(0, 2, 1) @ scores, [np.eye(2)] * 5, atol=1e-9)
    assert prior.prior_predictive["data_x1"].shape == (1, 5, 80, 60)
    for lam, options, message in ((6.0, {"offset_sd": 1.0}, "gdp prior .* improper"), (12.0, {}, "offset_sd")):
        with hf.PESCA(lam=lam).fit(data).to_pymc(**options), pytest.raises(ValueError, match=message):
            pm.sample_prior_predictive(1)


def test_a_wide_block_that_some_samples_lack_keeps_a_proper_posterior():
    truth = mixed_truth(mix="GGG", n_features=(600, 40, 40), case=(2, 0, 0, 0, 1, 0, 0))
    model = hf.PESCA(lam={"x1": 8.0, "x2": 9.0, "x3": 9.0}).fit(truth.blocks | {"x1": truth.blocks["x1"].iloc[:60]})
    pymc_model, own = model.to_pymc(), int(model.structure_.sum().argmin())
    logp, start = pymc_model.compile_logp(), pymc_model.initial_point()
    assert (
        pymc_model.compile_fn(pymc_model.potentiallogp, inputs=pymc_model.value_vars, on_unused_input="ignore")(start)
        == 0
    )

    def log_mass(stretch):
        """With the block's own component drained into the 20 samples that lack it, and Θ unchanged."""
        raw, loadings = start["raw_scores"].copy(), start["free_loadings_x1"].copy()
        raw[:60, own] /= stretch
        spare = np.linalg.svd(np.column_stack([np.ones(20), raw[60:]]))[0][:, -1]
        raw[60:, own] = raw[60:, own] / stretch + spare * np.sqrt(80 * (1 - stretch**-2))
        loadings[:, own] *= stretch
        return logp(start | {"raw_scores": raw, "free_loadings_x1": loadings}) + (600 - 60) * np.log(stretch)

    assert log_mass(1.0) < log_mass(1.12)
    assert log_mass(3.0) < log_mass(1.0) - 100


def singular_value_penalty(model, loadings):
    stacked = np.vstack(list(loadings.values()))
    by_norm, by_value = (
        model.penalty.value(size, model.lam_).sum()
        for size in (np.linalg.norm(stacked, axis=0), np.linalg.svd(stacked)[1])
    )
    assert by_norm >= by_value - 1e-9
    return by_norm


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [hf.GDP(), hf.Lq(0.5), hf.Lq(1), hf.SCAD()], ids=str)
@pytest.mark.parametrize(
    ("estimator", "family"),
    [(hf.GSCA, name) for name in FAMILY_EXAMPLES] + [(hf.LogisticPCA, "bernoulli"), (hf.LogisticPCA, "probit")],
)
@ignore_fit_warnings
def test_the_mode_is_the_penalised_likelihood(estimator, family, penalty):
    family, lam = FAMILY_EXAMPLES[family], {hf.GDP(): 12.0, hf.Lq(0.5): 4.0}.get(penalty, 2.5)
    blocks, families = two_blocks(family), {"own": family, "other": hf.Gaussian(1.0)}
    if estimator is hf.LogisticPCA:
        blocks, families = {"own": low_rank(family, shape=(60, 40), strength=1.0, missing=0.1)[0]}, {"own": family}
    smooth = penalty != hf.SCAD()
    model = estimator(
        families, penalty=penalty, lam=lam, scale=None, n_components=2, tol=1e-12, max_iter=3000 if smooth else 20
    ).fit(blocks)
    assert np.ptp(list(gaps(model, blocks, families, singular_value_penalty))) < 1e-6
    assert not smooth or gain_of_find_map(model) < 0.05
