import importlib.util

import numpy as np
import pandas as pd
import pytest

import heterofuse as hf
from heterofuse.cli.main import main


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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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
