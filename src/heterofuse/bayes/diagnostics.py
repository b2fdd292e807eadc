"""Checks of NUTS draws, made after alignment."""

from __future__ import annotations

import warnings

import numpy as np
import xarray as xr

from heterofuse.bayes.compat import arviz
from heterofuse.bayes.target import Target

MOST_CHECKED = 1500  # of each kind of quantity, evenly spaced; ArviZ takes about a millisecond for each
HIGHEST_RHAT = 1.05
LOWEST_ESS = 100
COLLAPSED = 0.35  # of the length that a component's loadings have in the fit
RUNAWAY = 2.5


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


def drift_notes(target: Target, posterior: xr.Dataset) -> list[str]:
    """Warnings for the components whose loadings a chain has left far shorter or far longer than the fit has them."""
    collapsed, runaway = [], []
    for part in target.parts() if target.point.rank else ():
        last = posterior[f"loadings_{part.key}"].isel(draw=slice(-10, None)).to_numpy()
        lengths, fitted = np.linalg.norm(last, axis=2).mean(axis=1), np.linalg.norm(part.fitted.loadings, axis=0)
        places = np.array([f"{component} in {part.name!r}" for component in target.fit.components])
        collapsed += places[lengths.min(axis=0) < COLLAPSED * fitted].tolist()
        if not part.fitted.family.rescalable:
            runaway += places[(lengths.max(axis=0) > RUNAWAY * fitted) & (fitted > 0)].tolist()
    notes = []
    if collapsed:
        notes.append(
            f"The loadings of {', '.join(collapsed)} collapsed toward zero. At this λ the fit is a local mode with "
            "little posterior mass, as happens with many more samples than features, so these intervals are not about "
            "the fit. Use method='laplace', which stays at the mode, or refit with a smaller lam."
        )
    if runaway:
        notes.append(
            f"The loadings of {', '.join(runaway)} grew to over {RUNAWAY} times the fit's. Features with few ones or "
            "few counts do not bound them, and at this λ the prior may not either, so the posterior can be improper. "
            "Use method='laplace', which stays at the mode, or refit with a larger lam and pass offset_sd."
        )
    return notes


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
            # The last axis is the component's, where there is one, and each gets its share of the checks.
            n_groups = posterior[name].shape[-1] if posterior[name].ndim > 3 else 1
            for group in range(n_groups):
                own = varying[varying % n_groups == group]
                columns.append(values[:, :, own[:: 1 + len(varying) * len(names) // MOST_CHECKED]])
    return np.concatenate(columns, axis=2, dtype=float)
