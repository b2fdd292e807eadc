import mudata
import numpy as np
import pytest
from scipy import sparse

import heterofuse as hf
from helpers import as_anndata, assert_same_fit, ignore_data_warnings

pytestmark = [
    ignore_data_warnings,
    pytest.mark.usefixtures("object_strings"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]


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
    np.testing.assert_array_equal(mdata.obsm["X_heterofuse"], model.scores_.loc[mdata.obs_names])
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
