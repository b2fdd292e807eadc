import numpy as np
import pandas as pd
import pytest
from sklearn.cross_decomposition import PLSRegression
from sklearn.metrics import balanced_accuracy_score, log_loss, r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score

import heterofuse as hf
from helpers import ignore_fit_warnings, mixed_truth
from heterofuse.cli.main import main

pytestmark = ignore_fit_warnings
TRAINING = 100


@pytest.fixture(scope="module")
def study():
    truth = mixed_truth(n_samples=400, n_features=(40, 50, 20))
    signal = 20 * (truth.scores["C1"] - truth.scores["C3"])
    y = signal + np.random.default_rng(0).normal(0, 0.7, 400)
    parts = (
        {name: x.iloc[rows] for name, x in truth.blocks.items()} for rows in (slice(TRAINING), slice(TRAINING, None))
    )
    return (
        *parts,
        y.rename("y"),
        pd.cut(y, [-99, -0.8, 0.8, 99], labels=["low", "mid", "high"]).astype(str).rename("grade"),
    )


@pytest.fixture(scope="module")
def classifier(study):
    return hf.PESCAClassifier(cv=3).fit(study[0], study[3].iloc[::-1])


def test_the_regressor_is_as_good_as_pls_at_its_best_rank(study):
    train, test, y, _ = study
    model = hf.PESCARegressor(cv=3).fit(train, y.to_numpy()[:TRAINING])
    known, new = (pd.concat(blocks, axis=1).to_numpy() for blocks in (train, test))
    best = max(r2_score(y[TRAINING:], PLSRegression(k).fit(known, y[:TRAINING]).predict(new)) for k in range(1, 8))
    assert model.score(test, y) > best - 0.03
    assert model.block_importance().loc["x1", "all"] == pytest.approx(model.score(test, y), abs=0.12)


@pytest.mark.parametrize("names", [["x1", "x2", "x3"], ["x1"]])
def test_probabilities_are_calibrated_from_any_blocks(study, classifier, names):
    _, test, _, grade = study
    chances = classifier.predict_proba({name: test[name] for name in names})
    right = classifier.classes_[chances.argmax(axis=1)] == grade[TRAINING:]
    assert chances.max(axis=1).mean() == pytest.approx(right.mean(), abs=0.08)
    assert log_loss(grade[TRAINING:], chances) < np.log(3) - 0.05


def test_it_says_what_carries_the_prediction_and_survives_saving(study, classifier, tmp_path):
    classifier.save(tmp_path / "fit.nc")
    loaded, gappy = hf.load(tmp_path / "fit.nc"), study[1] | {"x2": study[1]["x2"].iloc[::2]}
    pd.testing.assert_frame_equal(loaded.predictions(gappy), classifier.predictions(gappy))
    assert loaded.block_importance()["without"].idxmin() == "x2"
    assert loaded.coefficients()["x2"].shape == (50, 3)
    assert list(loaded.transform(gappy).index) == list(study[1]["x1"].index)


def test_shuffled_labels_score_at_chance():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(60, 2)) @ rng.normal(size=(2, 400)) + rng.normal(size=(60, 400)))
    inside = [
        hf.PESCAClassifier(cv=3).fit(wide, rng.permutation(60) % 2).block_importance().iloc[0, 2] for _ in range(3)
    ]
    assert np.mean(inside) < 0.6


@pytest.mark.parametrize("seed", [9, 10])
def test_the_mean_of_the_other_samples_does_not_give_a_label_away(seed):
    """Here the ridge shrinks to that mean, which is lower for every sample of the upper class."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(60, 2)) @ rng.normal(size=(2, 100)) + rng.normal(size=(60, 100)))
    assert hf.PESCAClassifier().fit(table, rng.permutation(60) < 30).block_importance().iloc[0, 2] < 0.65


def test_a_rare_class_is_found_unless_the_likeliest_is_asked_for():
    rng = np.random.default_rng(0)
    rare = rng.random(2400) < 0.1
    # The classes lie 1.2 standard deviations apart, so the best balanced accuracy is Φ(0.6) = 0.726.
    table = pd.DataFrame(rng.normal(size=(2400, 9)) + 0.4 * rare[:, None])
    model = hf.PESCAClassifier(weight=1, cv=3).fit(table[:400], rare[:400])
    chances, balanced = model.predict_proba(table[400:]), model.predict(table[400:])
    assert balanced_accuracy_score(rare[400:], balanced) == pytest.approx(0.726, abs=0.05)
    assert chances[:, 1].mean() == pytest.approx(0.1, abs=0.03)
    np.testing.assert_array_equal(model.set_params(decision="likeliest").predict(table[400:]), chances[:, 1] > 0.5)
    with pytest.raises(ValueError, match="decision"):
        hf.PESCAClassifier(decision="best").fit(table, rare)


@pytest.mark.slow
def test_it_works_in_model_selection(study):
    table, grade = pd.concat(study[0], axis=1), study[3][:TRAINING]
    search = GridSearchCV(
        hf.PESCAClassifier(cv=3), {"weight": [1.0, 50.0]}, cv=2, scoring="neg_log_loss", error_score="raise"
    )
    assert search.fit(table, grade).best_score_ > -np.log(3)
    shuffled = np.random.default_rng(0).permutation(grade == "mid")
    assert cross_val_score(hf.PESCAClassifier(cv=3), table, shuffled, cv=3, scoring="roc_auc").mean() < 0.65


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::heterofuse.SamplingWarning")
def test_the_outcome_is_in_the_posterior(classifier):
    assert "data_outcome" in classifier.to_pymc().named_vars
    assert np.isfinite(classifier.sample(20, 20, 1, 0).posterior["loadings_outcome"]).all()


@pytest.mark.parametrize(
    ("kind", "y", "options", "message"),
    [
        (hf.PESCAClassifier, None, {}, "needs the outcome"),
        (hf.PESCAClassifier, np.linspace(0, 1, TRAINING), {}, "PESCARegressor"),
        (hf.PESCARegressor, ["a", "b"] * 50, {}, "PESCAClassifier"),
        (hf.PESCARegressor, np.arange(7), {}, "y has shape"),
        (hf.PESCARegressor, pd.Series(np.arange(TRAINING)), {}, "ids"),
        (hf.PESCARegressor, np.arange(TRAINING), {"covariates": 1}, "takes no covariates"),
    ],
)
def test_a_bad_outcome_is_refused(study, kind, y, options, message):
    with pytest.raises(hf.DataError, match=message):
        kind().fit(study[0], y, **options)


@pytest.mark.slow
def test_the_command_line_fits_an_outcome_and_predicts_it(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train, test, y, _ = study
    train["x2"].to_csv("x2.csv"), test["x2"].to_csv("new.csv"), y.to_csv("labels.csv")
    assert main(["fit", "x2.csv", "--labels", "labels.csv", "--outcome", "y", "--cv", "3", "-q"]) == 0
    assert "Predicting the outcome" in (tmp_path / "results" / "report.html").read_text()
    assert main(["predict", "results", "x2=new.csv", "-q"]) == 0
    assert r2_score(y[TRAINING:], pd.read_csv("results/predictions.csv")["prediction"]) > 0.3


@pytest.mark.slow
def test_breast_subtypes_are_predicted_without_the_proteins(real_data):
    blocks, labels = (
        hf.read_blocks(sorted((real_data / "breast").glob("*.csv.gz"))),
        hf.read_table(real_data / "breast" / "samples.csv"),
    )
    train, test = (labels.index[labels["split"] == part] for part in ("train", "test"))
    model = hf.PESCAClassifier().fit({name: x.loc[train] for name, x in blocks.items()}, labels["subtype"])
    predicted = model.predict({name: blocks[name].loc[test] for name in ("mrna", "mirna")})
    assert balanced_accuracy_score(labels["subtype"][test], predicted) >= 0.94
