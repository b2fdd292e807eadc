import pytest

import heterofuse as hf
from helpers import assert_same_fit, at_step
from heterofuse.estimators import checkpoint
from heterofuse.selection import cross_validation


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("estimator", [hf.PESCA, hf.GSCA])
@pytest.mark.slow
def test_an_interrupted_fit_resumes_without_searching_again(estimator, blocks, tmp_path, monkeypatch):
    path, expected = tmp_path / "state.nc", estimator(tol=1e-9).fit(blocks)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    at_step(monkeypatch, 5, interrupt)
    with pytest.raises(KeyboardInterrupt):
        estimator(checkpoint=path, tol=1e-9).fit(blocks)
    changed = blocks["x2"].copy()
    changed.iloc[:2, 0] = 1 - changed.iloc[:2, 0]
    for settings, data in (({"random_state": 1}, blocks), ({}, blocks | {"x2": changed})):
        with pytest.raises(hf.DataError, match="other data or other settings"):
            estimator(checkpoint=path, **settings).fit(data)
    at_step(monkeypatch, 0, None)
    monkeypatch.setattr(cross_validation, "Folds", None)
    model = estimator(checkpoint=path, tol=1e-9).fit(blocks)
    assert model.objective_history_[0] == pytest.approx(expected.objective_history_[5])
    assert model.cv_results_.equals(expected.cv_results_)
    assert_same_fit(expected, model, atol=0.02)
    assert not path.exists()
