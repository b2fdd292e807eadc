import pytest

from heterofuse.cli.main import main


def test_sample_adds_uncertainty_and_a_new_fit_clears_it(blocks, labels, tmp_path):
    blocks["x1"].to_csv(tmp_path / "x1.csv")
    labels.to_csv(tmp_path / "labels.csv")
    out, command = tmp_path / "out", ["fit", str(tmp_path / "x1.csv"), "--out", str(tmp_path / "out"), "-q"]
    assert main([*command, "--labels", str(tmp_path / "labels.csv"), "--color", "size"]) == 1
    assert main([*command, "--labels", str(tmp_path / "labels.csv"), "--color", "group"]) == 0
    assert "Uncertainty" not in (out / "report.html").read_text()
    assert main(["sample", str(out), "--method", "laplace", "--draws", "5", "-q"]) == 0
    assert all(title in (out / "report.html").read_text() for title in ("Uncertainty", "Associations"))
    (out / "notes.txt").write_text("mine")
    assert main(command) == 0
    kept = {"fit.nc", "loadings_x1.csv", "notes.txt", "report.html", "scores.csv", "variance_explained.csv"}
    assert {path.name for path in out.iterdir()} == kept


@pytest.mark.parametrize(
    ("failure", "status"), [(KeyboardInterrupt(), 130), (OSError(28, "No space left on device"), 1)]
)
def test_a_failed_run_leaves_the_earlier_results_as_they_were(blocks, tmp_path, monkeypatch, failure, status):
    blocks["x1"].to_csv(tmp_path / "x1.csv")
    command = ["fit", str(tmp_path / "x1.csv"), "--out", str(tmp_path / "out"), "-q"]
    assert main(command) == 0
    before = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    def fail(*_):
        raise failure

    monkeypatch.setattr("heterofuse.cli.fit.write_csv", fail)
    assert main([*command, "--lam", "5"]) == status
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before
