from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import heterofuse as hf
from helpers import assert_same_fit
from heterofuse.cli.main import main
from heterofuse.cli.model_file import read_model_file
from heterofuse.estimators.settings import Settings

MODELS = sorted((Path(__file__).parents[2] / "models").glob("*.toml"))


@pytest.fixture
def files(blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks["x1"].to_csv("x1.csv")
    blocks["x2"].to_csv("x2.tsv", sep="\t")
    blocks["x3"].to_csv("x3.csv.gz")
    return ["x1.csv", "x2.tsv", "x3.csv.gz"]


def test_fit_writes_what_the_library_finds(files, fitted, capsys):
    assert main(["fit", *files, "--out", "new/out"]) == 0
    assert "bernoulli (detected)" in capsys.readouterr().out
    assert_same_fit(fitted, hf.load("new/out/fit.nc"))
    expected = {
        "scores": fitted.scores_,
        "loadings_x3": fitted.loadings_["x3"],
        "variance_explained": fitted.variance_explained_,
    }
    for name, frame in expected.items():
        np.testing.assert_allclose(pd.read_csv(f"new/out/{name}.csv", index_col=0).loc[frame.index], frame, atol=1e-12)


@pytest.mark.slow
def test_options_reach_the_model(files):
    options = ["--family", "snps=probit", "--lam", "x1=8", "--lam", "snps=3", "--penalty", "lq=0.4", "--scale", "none"]
    assert main(["fit", "x1.csv", "snps=x2.tsv", *options, "--seed", "3", "-q"]) == 0
    model = hf.load("results/fit.nc")
    assert (model.families_["snps"], model.lam_, model.penalty) == (hf.Probit(), {"x1": 8, "snps": 3}, hf.Lq(0.4))
    assert (model.scale, model.random_state) == (None, 3)


@pytest.mark.slow
def test_a_model_file_reads_paths_beside_itself(files, blocks, tmp_path, monkeypatch):
    Path("m.toml").write_text(
        '[model]\npenalty = {name = "gdp", gamma = 2}\n[blocks.a]\nfile = "x1.csv"\ndrop = ["x1_01"]\n'
        '[blocks.b]\nfile = "x2.tsv"\nfamily = "probit"\n'
    )
    monkeypatch.chdir(tmp_path.parent)
    assert main(["fit", str(tmp_path / "m.toml"), "--out", str(tmp_path / "out")]) == 0
    direct = hf.PESCA({"b": "probit"}, penalty=hf.GDP(2)).fit({"a": blocks["x1"].iloc[:, 1:], "b": blocks["x2"]})
    assert_same_fit(direct, hf.load(tmp_path / "out" / "fit.nc"))


@pytest.mark.slow
def test_the_demo_sets_the_found_structure_beside_the_true_one(capsys, tmp_path):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert "Beside the simulation" in (tmp_path / "report.html").read_text()
    lines = capsys.readouterr().out.split("found rank")[1].splitlines()[1:8]
    assert [line.split()[-3] for line in lines] == ["3"] * 7
    assert min(float(line.split()[-1]) for line in lines) > 0.85


@pytest.mark.parametrize(
    ("arguments", "content", "message"),
    [
        (["nothing.csv"], "", "no file nothing.csv"),
        (["x1.csv", "x1.csv"], "", "Two inputs give a block named 'x1'"),
        (["x1.csv", "--family", "x1=poisson"], "", "sample 's01', feature 'x1_01'"),
        (["x1.csv", "--lam", "much"], "", "lam, if not a number"),
        (["x1.csv", "--penalty", "ridge"], "", "Unknown key 'ridge'"),
        (["x1.csv", "--model", "ica"], "", "Unknown estimator"),
        (["x1.csv", "--out", "x2.tsv"], "", "needs a folder"),
        (["m.toml"], "[blocks", "not valid TOML"),
        (["m.toml"], "", "needs either"),
        (["m.toml"], "blocks = 3", "a table of keys"),
        (["m.toml"], '[blocks.a]\nfile = "x1.csv"\nfamly = "x"', "Did you mean 'family'"),
        (["m.toml"], '[model]\nlamb = 1\n[blocks.a]\nfile = "x1.csv"', "Did you mean 'lam'"),
        (["m.toml"], '[model]\ntol = "low"\n[blocks.a]\nfile = "x1.csv"', "tol must be a number"),
        (["m.toml"], '[blocks.a]\nfile = "gone.csv"', "--data"),
        (["m.toml"], "[simulation]\ncases = 3", "cases"),
    ],
)
def test_a_mistake_gives_one_line(files, capsys, arguments, content, message):
    Path("m.toml").write_text(content)
    assert main(["fit", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_bad_flag_gives_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "a.csv", "--tol", "low"])
    assert len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_every_model_file_loads(path, request, monkeypatch):
    if "[simulation]" not in path.read_text():
        monkeypatch.setenv("HETEROFUSE_DATA", str(request.getfixturevalue("real_data")))
    job = read_model_file(path)
    Settings.of(job.model())
    assert job.blocks
