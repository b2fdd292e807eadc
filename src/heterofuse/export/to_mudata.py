"""Write a fit into the MuData or AnnData that it came from, in the slots that muon uses for MOFA."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from heterofuse._utils.paths import safe_names
from heterofuse.errors import DataError
from heterofuse.estimators.base import Model


def to_mudata(model: Model, mdata: Any, *, key: str = "heterofuse", loadings_key: str = "LFs") -> None:
    """Store the scores, loadings and variance explained in ``mdata``, matching samples and features by name.

    - ``obsm["X_<key>"]``: samples × components, with NaN for samples that were not fitted.
    - ``varm[loadings_key]``: features × components, with zeros for features that were not fitted.
    - ``uns[key]``: ``"variance"`` (each block's percentages), ``"components"`` and ``"params"``.

    Loadings that another tool stored under ``loadings_key`` are never overwritten.
    """
    check_is_fitted(model)
    scores, names = model.scores_, list(model.loadings_)
    modalities = dict(mdata.mod) if hasattr(mdata, "mod") else {names[0]: mdata}
    if unknown := [name for name in names if name not in modalities]:
        raise DataError(f"The fit has the block {unknown[0]!r}, but the modalities are {list(modalities)}.")
    if not mdata.obs_names.isin(scores.index).any():
        raise DataError("None of the fit's samples is in obs_names. Pass the data that was fitted.")
    ours = mdata.uns.get(key, {}).get("params", {}).get("loadings_key")
    if loadings_key in mdata.varm and ours != loadings_key:
        raise DataError(f"varm[{loadings_key!r}] is in use, perhaps by MOFA. Pass another loadings_key, or delete it.")
    loadings = np.zeros((mdata.n_vars, scores.shape[1]))
    for name in names:
        own = model.loadings_[name].reindex(modalities[name].var_names, fill_value=0.0).to_numpy()
        # varmap counts from 1, and has 0 for the features of other modalities.
        source = np.ravel(mdata.varmap[name]).astype(int) if hasattr(mdata, "mod") else np.arange(1, mdata.n_vars + 1)
        loadings[source > 0] = own[source[source > 0] - 1]
    keys = safe_names(names)
    mdata.obsm[f"X_{key}"] = scores.drop(model.set_aside_["samples"]).reindex(mdata.obs_names).to_numpy(copy=True)
    mdata.varm[loadings_key] = loadings
    mdata.uns[key] = {
        "variance": {keys[name]: 100 * model.variance_explained_.loc[name].to_numpy() for name in names},
        "components": scores.columns.to_numpy(object),
        "params": {
            "estimator": type(model).__name__,
            "loadings_key": loadings_key,
            "families": {keys[name]: str(family) for name, family in model.families_.items()},
        },
    }
