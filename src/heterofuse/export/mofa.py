"""MOFA2's model file: write a fit as one, and read one for comparison."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse._utils.paths import PathLike, atomic_path, safe_names
from heterofuse.errors import DataError
from heterofuse.estimators.base import Model
from heterofuse.families import Family
from heterofuse.results.result import FitResult

GROUP = "group1"
ACTIVE_SHARE = 0.001  # MOFA has no exact zeros; the thesis counts a factor in a view from this share of variance


def mofa_likelihood(family: Family) -> str:
    """The nearest of MOFA's three likelihoods."""
    return "bernoulli" if family.binary else "poisson" if family.discrete else "gaussian"


def to_mofa(model: Model, path: PathLike, *, labels: pd.DataFrame | None = None) -> None:
    """Write a fit as a MOFA2 ``.hdf5`` file, which mofax opens and plots.

    Factors have variance 1, as MOFA's do, so Z·Wᵀ is scores·loadingsᵀ. A score with no data behind it is 0.

    Parameters
    ----------
    labels : DataFrame, optional
        Sample metadata to store with the model.
    """
    import h5py

    fit = model._fitted
    if not len(fit.components):
        raise ValueError("The fit has no component, and a MOFA model needs at least one factor.")
    keys, stretch = safe_names(fit.blocks), np.sqrt(len(fit.alignment.order))
    with atomic_path(path) as scratch, scratch.open("w+b") as stream, h5py.File(stream, "w") as file:
        file["views/views"], file["groups/groups"] = _text(keys.values()), _text([GROUP])
        file[f"samples/{GROUP}"] = _text(fit.alignment.samples)
        file[f"expectations/Z/{GROUP}"] = (fit.scores * fit.support).T * stretch
        for name, key in keys.items():
            block, data = fit.blocks[name], fit.alignment.blocks[name].to_frame().reindex(fit.alignment.samples)
            file[f"features/{key}"] = _text(data.columns)
            file[f"expectations/W/{key}"] = block.loadings.T / stretch
            file[f"intercepts/{key}/{GROUP}"] = block.means
            file.create_dataset(
                f"data/{key}/{GROUP}",
                data=data.to_numpy() - block.means * block.family.rescalable,
                compression="gzip",
                compression_opts=1,
            )
        file[f"variance_explained/r2_per_factor/{GROUP}"] = 100 * model.variance_explained_.to_numpy()
        file[f"variance_explained/r2_total/{GROUP}"] = 100 * model.total_variance_explained_.to_numpy()
        _write_options(file, fit)
        for column, values in ({} if labels is None else labels.reindex(fit.alignment.samples)).items():
            numeric = values.dtype.kind in "biuf"
            stored = (
                values.to_numpy(float, na_value=np.nan)
                if numeric
                else np.char.encode([("" if pd.isna(v) else str(v)) for v in values])
            )
            file[f"samples_metadata/{GROUP}/{str(column).replace('/', '_')}"] = stored


def _write_options(file: Any, fit: FitResult) -> None:
    file["model_options/likelihoods"] = np.array([mofa_likelihood(block.family) for block in fit.blocks.values()], "S")
    for option in ("ard_factors", "ard_weights", "spikeslab_factors", "spikeslab_weights"):
        file[f"model_options/{option}"] = np.bytes_(str(option == "ard_weights"))
    file["training_opts"] = np.array([len(fit.history), 1, 1, 0, 0, 0], float)
    file["training_opts"].attrs["names"] = np.array(
        ["maxiter", "freqELBO", "start_elbo", "gpu_mode", "stochastic", "seed"], "S"
    )
    # There is no ELBO; the log-posterior, up to a constant, plays its part.
    file["training_stats/elbo"] = -fit.history
    file["training_stats/time"] = np.full(len(fit.history), np.nan)
    file["training_stats/number_factors"] = np.full(len(fit.history), float(len(fit.components)))


def _text(values: Any) -> Array:
    import h5py

    return np.array([str(value) for value in values], h5py.string_dtype())


@dataclass(frozen=True)
class MofaModel:
    """A MOFA2 model under the names of a fitted estimator. Groups of samples are stacked."""

    scores_: pd.DataFrame
    loadings_: dict[str, pd.DataFrame]
    variance_explained_: pd.DataFrame
    likelihoods: dict[str, str]

    @property
    def structure_(self) -> pd.DataFrame:
        """Where a factor explains at least 0.1% of a view."""
        return self.variance_explained_ >= ACTIVE_SHARE


def read_mofa(path: PathLike) -> MofaModel:
    """Read a model that mofapy2 or MOFA2 saved, for :func:`agreement` or :func:`structure_recovery`."""
    import h5py

    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with h5py.File(path, "r") as file:
            return _read(file)
    except (OSError, KeyError, ValueError) as error:
        raise DataError(f"{path} is damaged or is not a MOFA2 model ({error}). Save the model again.") from error


def _read(file: Any) -> MofaModel:
    def words(name: str) -> list[str]:
        return [value.decode() if isinstance(value, bytes) else str(value) for value in file[name][:]]

    views = words("views/views") if "views" in file else list(file["expectations/W"])
    groups = words("groups/groups") if "groups" in file else list(file["expectations/Z"])
    factors = pd.Index([f"Factor{k + 1}" for k in range(len(file[f"expectations/Z/{groups[0]}"]))], name="component")
    scores = [
        pd.DataFrame(file[f"expectations/Z/{group}"][:].T, words(f"samples/{group}"), factors) for group in groups
    ]
    loadings = {
        view: pd.DataFrame(file[f"expectations/W/{view}"][:].T, words(f"features/{view}"), factors) for view in views
    }
    percents = [file[f"variance_explained/r2_per_factor/{group}"][:] for group in groups]
    shares = pd.DataFrame(np.average(percents, axis=0, weights=list(map(len, scores))) / 100, views, factors)
    likelihoods = dict(zip(views, words("model_options/likelihoods"), strict=True)) if "model_options" in file else {}
    return MofaModel(pd.concat(scores), loadings, shares, likelihoods)
