"""How well a fit recovers a simulation's structure."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse.comparison.metrics import modified_rv, narrow, relative_squared_error
from heterofuse.simulation.multiblock import Simulation


def structure_recovery(truth: Simulation, model: Any) -> pd.DataFrame:
    """For each set of blocks that has components in the truth or in the fit: both ranks, and the modified RV.

    ``model`` needs ``scores_``, ``loadings_`` and ``structure_``. The RV compares the two versions of
    Σ a_r·b_rᵀ over the components of that set, and is NaN where the truth has none.

    Parameters
    ----------
    truth : Simulation
        The simulated data, with what lies behind it.
    model : fitted estimator
        The fit.

    Returns
    -------
    DataFrame
        A row for each set of blocks.

    Examples
    --------
    >>> import heterofuse as hf
    >>> truth = hf.simulate_pesca(case=2, mix="GGG", n_features=(60, 40, 30), rank=1)
    >>> model = hf.PESCA(lam=20).fit(truth.blocks)
    >>> len(hf.structure_recovery(truth, model)) >= 4
    True
    """
    names = list(truth.blocks)
    true, found = (_patterns(structure.loc[names]) for structure in (truth.structure, model.structure_))
    rows = {}
    for pattern in sorted({*true, *found}, key=lambda p: (-len(p), [names.index(name) for name in p])):
        parts = [
            _configuration(scores.loc[truth.scores.index, columns], [loadings[name][columns] for name in pattern])
            for scores, loadings, columns in (
                (truth.scores, truth.loadings, true.get(pattern, [])),
                (model.scores_, model.loadings_, found.get(pattern, [])),
            )
        ]
        rv = modified_rv(*parts) if pattern in true else np.nan
        rows[", ".join(pattern)] = (len(true.get(pattern, [])), len(found.get(pattern, [])), rv)
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="blocks"), ["true_rank", "found_rank", "rv"])


def theta_error(truth: Simulation, model: Any) -> float:
    """The relative squared error of Θ over all blocks. Features that the model set aside are left out.

    Parameters
    ----------
    truth : Simulation
        The simulated data, with what lies behind it.
    model : fitted estimator
        The fit.

    Returns
    -------
    float
        0 is perfect.

    Examples
    --------
    >>> import heterofuse as hf
    >>> truth = hf.simulate_pesca(case=2, mix="GGG", n_features=(60, 40, 30), rank=1)
    >>> model = hf.PESCA(lam=20).fit(truth.blocks)
    >>> hf.theta_error(truth, model) < 0.2
    True
    """
    estimate, theta = model.predict(kind="link"), truth.theta
    kept = {name: theta[name].drop(columns=model.set_aside_["features"][name]) for name in theta}
    return relative_squared_error(
        np.hstack(list(kept.values())),
        np.hstack([estimate[name].loc[frame.index, frame.columns] for name, frame in kept.items()]),
    )


def _patterns(structure: pd.DataFrame) -> dict[tuple[str, ...], list[Any]]:
    patterns: dict[tuple[str, ...], list[Any]] = {}
    for component in structure:
        if structure[component].any():
            patterns.setdefault(tuple(structure.index[structure[component]]), []).append(component)
    return patterns


def _configuration(scores: pd.DataFrame, loadings: list[pd.DataFrame]) -> Array:
    """A narrow matrix with the same X·Xᵀ as scores·loadingsᵀ."""
    stacked = np.vstack(loadings)
    return scores.to_numpy() @ narrow(stacked.T) if stacked.shape[1] else scores.to_numpy()
