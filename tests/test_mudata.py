import functools
import hashlib
import http.server
import threading

import mudata
import numpy as np
import pytest
from scipy import sparse
from test_files import as_anndata

import heterofuse as hf
from helpers import assert_same_fit, ignore_data_warnings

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


@pytest.fixture
def server(tmp_path, blocks, monkeypatch):
    """The address of a small stand-in for the CLL file, served on loopback, and the paths requested."""
    (tmp_path / "site").mkdir()
    mudata.MuData({"x1": as_anndata(blocks["x1"])}).write(tmp_path / "site" / "cll.h5mu")
    (tmp_path / "site" / "wrong.h5mu").write_text("another file")
    monkeypatch.setattr(
        hf.datasets, "CLL_SHA256", hashlib.sha256((tmp_path / "site" / "cll.h5mu").read_bytes()).hexdigest()
    )
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    with http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path / "site")) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        monkeypatch.setattr(hf.datasets, "CLL_URL", f"http://127.0.0.1:{site.server_port}/cll.h5mu")
        yield f"http://127.0.0.1:{site.server_port}", requests
        site.shutdown()


def test_the_download_is_cached_and_a_damaged_copy_is_replaced(server, tmp_path, monkeypatch):
    monkeypatch.setenv("HETEROFUSE_CACHE", str(tmp_path / "cache"))
    assert [hf.datasets.cll().n_obs for _ in range(2)] == [80, 80]
    assert server[1] == ["/cll.h5mu"]
    (tmp_path / "cache" / "cll.h5mu").write_text("damaged")
    assert hf.datasets.cll().n_obs == 80
    assert len(server[1]) == 2


@pytest.mark.parametrize(
    ("name", "error", "message"), [("wrong", hf.DataError, "checksum"), ("gone", OSError, "Could not download")]
)
def test_a_failed_download_leaves_nothing(server, tmp_path, name, error, message):
    with pytest.raises(error, match=message):
        hf.datasets.cll(tmp_path / "cache", url=f"{server[0]}/{name}.h5mu")
    assert not list((tmp_path / "cache").iterdir())


def test_the_checksum_is_that_of_the_real_file(real_data):
    assert hashlib.sha256((real_data / "cll" / "cll.h5mu").read_bytes()).hexdigest() == hf.datasets.CLL_SHA256
