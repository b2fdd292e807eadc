import importlib.util

import matplotlib
import numpy as np
import pandas as pd
import pytest

import heterofuse as hf
from helpers import mixed_truth
from heterofuse.cli.main import main
from heterofuse.comparison.run_mofapy2 import run_mofapy2

matplotlib.use("Agg")


class ColumnMeans:
    def fit(self, blocks):
        self.blocks = blocks
        return self

    def predict(self):
        return {name: frame.fillna(0) * 0 + frame.mean() for name, frame in self.blocks.items()}


class Broken:
    def fit(self, blocks):
        blocks["x1"].iloc[:] = 0
        raise RuntimeError("no luck")


def test_methods_meet_on_the_same_cells(truth):
    mine = hf.PESCA()
    table = hf.compare(
        truth, {"ours": mine, "broken": Broken(), "means": ColumnMeans(), "pca": "pca:4", "mofa": "mofa:6"}
    )
    losses, facts = table.pivot(index="method", columns="block", values="loss"), table.groupby("method").first()
    np.testing.assert_allclose(losses.loc["means"].dropna(), 1)
    assert (losses.loc["ours"].dropna() < 0.8).all()
    assert losses.loc["ours", "x1"] < losses.loc["mofa", "x1"] < 0.5
    assert facts.loc["broken", ["status", "message"]].tolist() == ["failed", "RuntimeError: no luck"]
    assert facts["n_components"][["ours", "pca"]].tolist() == [4, 4]
    assert 4 <= facts.loc["mofa", "n_components"] <= 6
    assert facts["agreement"].max() == pytest.approx(1)
    assert facts.loc["ours", "structure_rv"] > 0.9 > facts.loc["pca", "structure_rv"]
    assert facts.loc["pca", "agreement"] > 0.9
    assert not hasattr(mine, "scores_")


def test_the_split_and_the_score_are_those_of_the_published_figures(real_data, blocks):
    spec = importlib.util.spec_from_file_location("holdout", real_data.parent / "holdout.py")
    if not (real_data.parent / "holdout.py").exists():
        pytest.skip("The reference script is not beside the data.")
    spec.loader.exec_module(reference := importlib.util.module_from_spec(spec))
    train, test = reference.split(blocks, seed=3)
    expected = reference.score(
        hf.PESCA().fit(train).predict(), train, test, {"x1": "gaussian", "x2": "bernoulli", "x3": "poisson"}
    )
    np.testing.assert_allclose(hf.compare(blocks, ["pesca"], random_state=3)["loss"], list(expected.values()))


def test_agreement_pairs_components_and_forgives_rotations(fitted):
    shuffled = -fitted.scores_.iloc[::-1, ::-1].set_axis(list("abcd"), axis=1)
    table = hf.agreement(fitted, shuffled.drop(columns="a"))
    assert table["match"].tolist()[:3] == ["d", "c", "b"]
    np.testing.assert_allclose(table[["correlation", "span"]].T, [[1, 1, 1, 0]] * 2, atol=1e-8)
    table = hf.agreement(fitted, fitted.scores_.iloc[:, :2] @ np.array([[0.8, 0.6], [-0.6, 0.8]]))
    np.testing.assert_allclose(table.iloc[:2, 1:].astype(float), [[0.8, 1], [0.8, 1]])


def test_stability_tells_real_components_from_forced_ones(fitted, blocks):
    table = hf.stability(fitted, 4)
    assert (table["least_correlation"] > 0.9).all()
    assert (table["same_blocks"] > 0.7).all()
    forced = hf.stability(hf.LinearPCA(8).fit(blocks["x1"]), 4, fraction=0.6)["correlation"]
    assert forced.iloc[:2].min() > 0.95 > 0.8 > forced.iloc[4:].mean()
    pd.testing.assert_frame_equal(table, hf.stability(fitted, 4, n_jobs=2), atol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_mofax_opens_and_plots_an_exported_fit(fitted, blocks, tmp_path):
    import mofax

    labels = pd.DataFrame({"site": ["north", "süd"] * 40, "age": np.arange(80)}, fitted.scores_.index)
    hf.to_mofa(fitted, tmp_path / "m.hdf5", labels=labels)
    model = mofax.mofa_model(str(tmp_path / "m.hdf5"))
    assert (model.shape, model.views, model.likelihoods) == (
        (80, 190),
        ["x1", "x2", "x3"],
        ["gaussian", "bernoulli", "poisson"],
    )
    product = model.get_factors() @ model.get_weights(views="x2").T
    np.testing.assert_allclose(product, fitted.scores_ @ fitted.loadings_["x2"].T, atol=1e-10)
    r2 = model.get_r2().pivot(index="View", columns="Factor", values="R2")
    np.testing.assert_allclose(r2, 100 * fitted.variance_explained_)
    assert model.samples_metadata["age"].tolist() == list(range(80))
    assert mofax.plot_r2(model) is not None
    assert mofax.plot_factors_scatter(model, color="site") is not None
    assert mofax.plot_weights(model) is not None
    model.close()
    matplotlib.pyplot.close("all")
    np.testing.assert_array_equal(hf.read_mofa(tmp_path / "m.hdf5").structure_, fitted.structure_)


def test_a_model_that_mofapy2_saved_is_read(tmp_path):
    truth = mixed_truth(mix="GGG")
    entry = run_mofapy2([frame.to_numpy() for frame in truth.blocks.values()], ["gaussian"] * 3, 4, 0, "fast")
    entry.save(str(tmp_path / "m.hdf5"))
    model = hf.read_mofa(tmp_path / "m.hdf5")
    assert [len(frame) for frame in model.loadings_.values()] == [60, 90, 40]
    assert (hf.agreement(truth.scores, model.scores_.set_axis(truth.scores.index))["span"] > 0.97).all()
    assert model.variance_explained_.sum(axis=1).between(0.5, 1.05).all()
    (tmp_path / "m.hdf5").write_text("not a model")
    with pytest.raises(hf.DataError, match="not a MOFA2 model"):
        hf.read_mofa(tmp_path / "m.hdf5")


def test_the_command_prints_and_writes_the_table(blocks, tmp_path, capsys):
    for name, frame in blocks.items():
        frame.to_csv(tmp_path / f"{name}.csv")
    files = sorted(map(str, tmp_path.iterdir()))
    assert main(["compare", *files, "--methods", "pesca", "logistic-pca", "--out", str(tmp_path)]) == 0
    assert "logistic-pca failed: DataError: LogisticPCA takes one block" in capsys.readouterr().out
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "comparison.csv")["loss"][:3], hf.compare(blocks, "pesca")["loss"]
    )
    assert main(["compare", *files, "--methods", "ica"]) == 1
