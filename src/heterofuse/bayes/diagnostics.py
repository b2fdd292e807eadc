"""Checks of NUTS draws, made after alignment."""

from __future__ import annotations

import warnings

import numpy as np
import xarray as xr

from heterofuse.bayes.compat import arviz

MOST_CHECKED = 1500  # of each kind of quantity, evenly spaced; ArviZ takes about a millisecond for each
HIGHEST_RHAT = 1.05
LOWEST_ESS = 100


def diagnose(posterior: xr.Dataset, stats: xr.Dataset) -> tuple[dict[str, float], list[str]]:
    """The worst figures over scores, loadings, offsets and dispersions, and a warning for each that fails."""
    figures, notes = {"divergences": float(stats["diverging"].sum())}, []
    if figures["divergences"]:
        notes.append(
            f"{figures['divergences']:.0f} transitions diverged, so the intervals may be biased. Raise target_accept."
        )
    if posterior.sizes["draw"] < 8:
        return figures, [*notes, "There are too few draws for R-hat or an effective sample size. Raise draws."]
    checked = xr.Dataset({"x": (("chain", "draw", "quantity"), _quantities(posterior))})
    if posterior.sizes["chain"] == 1:
        half = posterior.sizes["draw"] // 2
        checked = xr.concat([checked.isel(draw=slice(first, first + half)) for first in (0, half)], "chain")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        rhat, ess = (function(checked)["x"].to_numpy() for function in (arviz().rhat, arviz().ess))
    figures |= {"max_rhat": float(rhat.max()), "min_ess": float(ess.min()), "median_ess": float(np.median(ess))}
    if not figures["max_rhat"] <= HIGHEST_RHAT:
        share = np.mean(~(rhat <= HIGHEST_RHAT))
        notes.append(
            f"R-hat is up to {figures['max_rhat']:.2f}, and over {HIGHEST_RHAT} for {share:.1%} of the quantities "
            "checked: "
            "the chains disagree. Raise tune and draws."
        )
    if not figures["min_ess"] >= LOWEST_ESS:
        notes.append(
            f"The effective sample size is as low as {figures['min_ess']:.0f} (median {figures['median_ess']:.0f}), "
            f"and intervals need {LOWEST_ESS}. Raise draws."
        )
    return figures, notes


def _quantities(posterior: xr.Dataset) -> np.ndarray:
    columns = []
    for kind in ("scores", "loadings_", "offsets_", "effects_", "dispersion_"):
        names = [str(name) for name in posterior.data_vars if str(name).startswith(kind)]
        for name in names:
            values = posterior[name].to_numpy().reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
            fixed = (
                (values[0, 0] == 0) | np.isnan(values[0, 0])
                if kind != "offsets_"
                else ~(np.ptp(values, axis=(0, 1)) > 0)
            )
            varying = np.flatnonzero(~fixed)
            columns.append(values[:, :, varying[:: 1 + len(varying) * len(names) // MOST_CHECKED]])
    return np.concatenate(columns, axis=2, dtype=float)
