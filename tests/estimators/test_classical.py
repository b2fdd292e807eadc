import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.decomposition import PCA
from sklearn.metrics import balanced_accuracy_score

import heterofuse as hf
from helpers import (
    assert_constraints,
    assert_round_trip,
    ignore_data_warnings,
    ignore_fit_warnings,
    log_likelihood,
    low_rank,
)

pytestmark = ignore_data_warnings
METHODS = [
    hf.LinearPCA(3),
    hf.Gifi(3),
    hf.ProjectionLogisticPCA(3),
    hf.LogisticPCA(penalty=None, n_components=3, tol=1e-3),
]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)


def test_linear_pca_matches_scikit_learn_and_fills_missing_cells():
    x, theta = low_rank(hf.Gaussian(0.01))
    pca, model = PCA(2).fit(x), hf.LinearPCA(2).fit(x)
    np.testing.assert_allclose(model.predict()["X"], pca.inverse_transform(pca.transform(x)), atol=1e-5)
    np.testing.assert_allclose(model.variance_explained_.iloc[0], pca.explained_variance_ratio_, atol=1e-6)
    holes = x.mask(np.random.default_rng(0).random(x.shape) < 0.4)
    assert hf.relative_squared_error(theta, hf.LinearPCA(2).fit(holes).predict()["X"]) < 0.005


def test_gifi_is_multiple_correspondence_analysis():
    x = low_rank(hf.Bernoulli(), strength=1.5)[0].to_numpy()
    indicator = np.hstack([x, 1 - x])
    scores = np.linalg.svd((indicator - indicator.mean(axis=0)) / np.sqrt(indicator.sum(axis=0)))[0][:, :2]
    np.testing.assert_allclose(np.linalg.svd(scores.T @ hf.Gifi(2).fit(x).scores_)[1], 1, atol=1e-6)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_projection_logistic_pca_reaches_a_general_optimisers_minimum(missing):
    x = low_rank(hf.Bernoulli(), shape=(60, 7), rank=1, strength=2, missing=missing)[0].to_numpy()

    def loss(parameters):
        offsets, direction = parameters[:7], parameters[7:] / np.linalg.norm(parameters[7:])
        theta = offsets + np.outer(np.nan_to_num(2.94 * (2 * x - 1) - offsets) @ direction, direction)
        return -log_likelihood(hf.Bernoulli(), x, theta)[~np.isnan(x)].sum()

    model = hf.ProjectionLogisticPCA(1, tol=1e-10, max_iter=20_000).fit(x)
    assert model.objective_ == pytest.approx(minimize(loss, np.append(np.zeros(7), model.loadings_["X"])).fun, rel=1e-4)
    theta = model.predict(kind="link")["X"].to_numpy()
    assert model.objective_ == pytest.approx(-log_likelihood(hf.Bernoulli(), x, theta)[~np.isnan(x)].sum())


@ignore_fit_warnings
@each_method
def test_each_method_finds_the_structured_features_and_saves(method, tmp_path):
    model = assert_round_trip(method.fit(hf.simulate_corrupted()[0]), tmp_path / "fit.nc")
    importance = model.feature_importance()["X"]
    assert importance.sum() == pytest.approx(1)
    assert (importance.nlargest(30).index < 30).sum() >= 28
    assert_constraints(model.scores_)


@ignore_fit_warnings
@each_method
@pytest.mark.slow
def test_cross_validation_prefers_the_true_rank(method):
    table = hf.balanced_error_cv(method, hf.simulate_groups(strength=4).blocks["X"], [1, 3, 8])
    assert table["cv"].idxmin() == 3
    assert table["training"].is_monotonic_decreasing


def test_the_balanced_error_rate_matches_scikit_learn():
    rng = np.random.default_rng(0)
    x = rng.random(300) < 0.1
    predicted = x + rng.normal(size=300)
    rates = [1 - balanced_accuracy_score(x, predicted >= threshold) for threshold in predicted]
    assert hf.balanced_error_rate(x, predicted, predicted[5]) == pytest.approx(rates[5])
    assert hf.balanced_error_rate(np.append(x, np.nan), np.append(predicted, 9)) == pytest.approx(min(rates))


def test_the_simulators_have_their_signal_and_noise():
    truth = hf.simulate_gsca(snr=(0.5, 2), noise_variance=3)
    signal = {name: np.sum(loadings.to_numpy() ** 2) / 160 / len(loadings) for name, loadings in truth.loadings.items()}
    assert signal == pytest.approx({"binary": 0.5 * np.pi**2 / 3, "quantitative": 6}, rel=0.03)
    truth = hf.simulate_logistic_pca(offsets=-2)
    assert truth.blocks["X"].mean(axis=None) == pytest.approx(
        hf.Bernoulli().mean(truth.theta["X"]).mean(axis=None), abs=0.005
    )
    noisy, clean = hf.simulate_corrupted()
    assert (noisy != clean).mean(axis=None) == pytest.approx(0.1, abs=0.01)
    assert clean[0].equals(clean[9])
