import mudata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import heterofuse as hf
from helpers import as_anndata, assert_same_fit, ignore_data_warnings

pytestmark = [
    ignore_data_warnings,
    pytest.mark.usefixtures("object_strings"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]


@pytest.mark.slow
def test_a_layer_is_fitted_and_the_results_go_where_muon_puts_them(blocks, tmp_path):
    blocks["x1"] = blocks["x1"].iloc[:70]
    mdata = mudata.MuData({name: as_anndata(frame.iloc[::-1]) for name, frame in blocks.items()})
    mdata["x3"].layers["counts"], mdata["x3"].X = sparse.csr_matrix(mdata["x3"].X), np.log1p(mdata["x3"].X)
    model = hf.PESCA().fit(mdata, layer={"x3": "counts"})
    assert_same_fit(hf.PESCA().fit(blocks), model)
    hf.to_mudata(model, mdata)
    hf.to_mudata(model, mdata)
    mdata.write(tmp_path / "m.h5mu")
    mdata = mudata.read_h5mu(tmp_path / "m.h5mu")
    np.testing.assert_array_equal(
        mdata.obsm["X_heterofuse"], (model.scores_ * model.score_support_).loc[mdata.obs_names]
    )
    np.testing.assert_array_equal(mdata.varm["LFs"], np.vstack(list(model.loadings_.values())))
    np.testing.assert_allclose(mdata.uns["heterofuse"]["variance"]["x2"], 100 * model.variance_explained_.loc["x2"])
    with pytest.raises(hf.DataError, match="is in use"):
        hf.to_mudata(model, mdata, key="second")
    with pytest.raises(hf.DataError, match="'x1' has no layer 'counts'"):
        hf.PESCA().fit(mdata, layer="counts")


@pytest.mark.parametrize(("name", "layer"), [("cll", None), ("citeseq_cbmc", "counts")])
@pytest.mark.slow
def test_the_real_files_fit_and_take_the_results(real_data, name, layer):
    mdata = mudata.read_h5mu(real_data / name / f"{name}.h5mu")
    model = hf.PESCA().fit(mdata, layer=layer)
    hf.to_mudata(model, mdata)
    assert model.converged_
    assert (model.total_variance_explained_.nlargest(2) > 0.3).all()
    assert mdata.obsm["X_heterofuse"].shape == (mdata.n_obs, model.n_components_)
    np.testing.assert_array_equal(mdata.varm["LFs"], np.vstack([model.loadings_[key] for key in mdata.mod]))


@pytest.fixture
def mdata(blocks):
    return mudata.MuData({name: as_anndata(frame) for name, frame in blocks.items()})


def test_loadings_follow_the_names_when_a_modality_was_reordered(fitted, mdata):
    mdata.mod["x1"] = mdata.mod["x1"][:, ::-1].copy()
    hf.to_mudata(fitted, mdata)
    np.testing.assert_array_equal(mdata.varm["LFs"], pd.concat(fitted.loadings_.values()).loc[mdata.var_names])


def test_features_that_do_not_match_are_named(fitted, blocks, mdata):
    with pytest.warns(hf.DataWarning, match="5 features of block 'x1'"):
        hf.to_mudata(fitted, mudata.MuData(dict(mdata.mod) | {"x1": as_anndata(blocks["x1"].iloc[:, 5:])}))
    mdata.mod["x1"] = as_anndata(blocks["x1"].rename(columns=str.upper))
    with pytest.raises(hf.DataError, match="None of the features of block 'x1'"):
        hf.to_mudata(fitted, mdata)


def test_what_another_tool_wrote_since_is_not_overwritten(fitted, mdata):
    hf.to_mudata(fitted, mdata)
    hf.to_mudata(fitted, mdata, whiten=True)
    mdata.varm["LFs"], mdata.obsm["X_mofa"] = np.ones((190, 4)), np.ones((80, 4))
    for options in ({}, {"key": "mofa", "loadings_key": "ours"}):
        with pytest.raises(hf.DataError, match="is in use"):
            hf.to_mudata(fitted, mdata, **options)
    assert (mdata.varm["LFs"] == 1).all()


def test_modalities_with_the_same_features_each_get_their_loadings(blocks):
    tables = {"a": blocks["x1"], "b": 3 * blocks["x1"] ** 3}
    mdata = mudata.MuData({name: as_anndata(frame) for name, frame in tables.items()}, axis=-1)
    hf.to_mudata(model := hf.LinearPCA().fit(mdata), mdata)
    for name in tables:
        np.testing.assert_array_equal(mdata[name].varm["LFs"], model.loadings_[name])


def test_scores_can_have_variance_one_and_are_zero_without_data(blocks, mdata):
    model = hf.PESCA().fit(blocks | {"x1": blocks["x1"].iloc[15:]})
    hf.to_mudata(model, mdata, whiten=True)
    scores, support = mdata.obsm["X_heterofuse"], model.score_support_.loc[mdata.obs_names].to_numpy()
    np.testing.assert_array_equal(scores != 0, support)
    assert not support.all()
    np.testing.assert_allclose(scores.std(axis=0)[support.all(axis=0)], 1)
    np.testing.assert_allclose(
        scores @ mdata.varm["LFs"][-40:].T, model.scores_.loc[mdata.obs_names] @ model.loadings_["x3"].T, atol=1e-10
    )
