"""The search for λ on held-out cells."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse.families import FAMILIES
from heterofuse.selection.ladder import Ladder
from heterofuse.selection.plan import Report
from heterofuse.selection.validation import SETTLED, Trial, Validation
from heterofuse.solver.problem import Factors

STEP = 1.14  # between levels, which is 1.3 between λ for GDP
LOWEST_LEVEL = 0.5
LOWEST_SOFT_LEVEL = 0.45
CLEAR_OF_NOISE = 1.25  # below this level, heavy tails and unfinished fits can give a curve a false dip
PATIENCE = 2  # steps past the best
MOST_STEPS = 40
MARKUP = 15.0
FAR_FROM_SETTLED = 0.03  # a fit that grew faster than this at a low level is far below the best λ
SLACK = 0.02  # the most held-out loss that is given up for less shrinkage
FAINT = 0.85  # of the null loss
GRID_SIZE = 30


@dataclass(frozen=True)
class Selection:
    """The trials, for each run the index of the chosen one and its λ, and the point from which to refit.

    ``start`` was fitted at ``start_lams``, no larger than the chosen λ, so it has lost no group that they keep.
    """

    trials: list[Trial]
    chosen: Array
    lams: Array
    start: Factors
    start_lams: Array


def search_by_run(validation: Validation, report: Report) -> Selection:
    """One λ for each run of the prior, in one sweep.

    Blocks respond almost independently, so all climb their ladders together, each judged on its own
    held-out cells. A block that is past its best steps back to it and waits.
    """
    ladders = validation.ladders
    levels = np.array([_first_level(ladder) for ladder in ladders])
    lams = np.array([ladder.lam(level) for ladder, level in zip(ladders, levels, strict=True)])
    validation.grow(lams)
    trials: list[Trial] = []
    climbing = np.ones(len(ladders), bool)
    while climbing.any() and len(trials) < MOST_STEPS:
        trial = validation.try_lams(lams, climbing)
        # A block that predicts worse than its null model has components of its own that are noise. Raising λ
        # until they go would take its shared components first.
        harmed = climbing & (trial.loss > 1 + 2 * SLACK) & (trial.distinct > 0) & (trial.groups > trial.distinct)
        if harmed.any():
            validation.drop_distinct(harmed)
            trial = validation.try_lams(lams, climbing)
        trials.append(trial)
        report("Choosing λ")
        losses = _expected_losses(trials)
        best = losses.argmin(axis=0)
        # A block that has not yet beaten its null model climbs until it is empty.
        past_best = (len(trials) - 1 - best >= PATIENCE) & (losses.min(axis=0) < 1) & (levels > CLEAR_OF_NOISE)
        climbing = climbing & (trials[-1].groups > 0) & ~past_best
        levels = levels * np.where((trials[-1].growth > FAR_FROM_SETTLED) & (levels < 0.8), STEP**2, STEP)
        lams = np.array(
            [
                ladders[run].lam(levels[run]) if climbing[run] else trials[best[run]].lams[run]
                for run in range(len(lams))
            ]
        )
    chosen, lams = map(np.array, zip(*(_choose(validation, trials, run) for run in range(len(ladders))), strict=True))
    richest = trials[max(0, chosen.min() - 1)]
    return Selection(trials, chosen, lams, richest.point, np.minimum(richest.lams, lams))


def _first_level(ladder: Ladder) -> float:
    if ladder.prior.function.starts_linear or not ladder.prior.sparsity.by_component:
        # These penalties shrink what they keep so much that their best λ lets noise in.
        return LOWEST_SOFT_LEVEL
    # The best GDP penalty is near twice the level of the noise in shared loadings.
    return max(LOWEST_LEVEL, 1.5 * ladder.shared)


def _expected_losses(trials: list[Trial]) -> Array:
    """Trials × runs; infinite where the run's λ was not on trial.

    A fit that was stopped while its loadings still grew would go on to overfit, so its loss is marked up.
    """
    return np.array(
        [np.where(t.varied, t.loss * (1 + MARKUP * np.clip(t.growth - SETTLED, 0, 0.02)), np.inf) for t in trials]
    )


def _choose(validation: Validation, trials: list[Trial], run: int) -> tuple[int, float]:
    """The index and λ of the best trial, or of a better structured one within a standard error of it.

    Held-out loss rewards shrinkage up to the point where true groups drop out, so the most shared components
    win, and then the fewest distinct ones. A binary block among others is spared the second rule, since its
    true distinct components are often that faint.
    """
    losses, ladder = _expected_losses(trials)[:, run], validation.ladders[run]
    measured, groups, distinct = (
        np.array([getattr(t, name)[run] for t in trials]) for name in ("loss", "groups", "distinct")
    )
    families = [validation.folds[0].train.families[block] for block in validation.blocks[run]]
    best = int(losses.argmin())
    terms = np.array([trial.by_feature[ladder.run] for trial in trials]) / validation.null[:, run].sum()
    errors = (terms - terms[best]).std(axis=1) * np.sqrt(terms.shape[1])
    # A fit sparser than the best cannot be overfitting more, so it needs no mark-up.
    judged = np.where(np.isfinite(losses) & (groups < groups[best]), measured, losses)
    # In a faint block a few held-out cells tell little, and groups that other blocks vouch for are not noise.
    affordable = ((judged <= losses[best] * (1 + SLACK)) & (judged < 1)) | ((distinct == 0) & (losses[best] > FAINT))
    close = affordable & (judged <= losses[best] + errors) & ((groups > 0) | (losses[best] > 1 - SLACK / 4))
    close[best] = True
    close &= groups - distinct == (groups - distinct)[close].max()
    if len(validation.ladders) == 1 or not families[0].counts_trials:
        close &= distinct == distinct[close].min()
    choice = int(np.where(close, losses, np.inf).argmin())
    lam = trials[choice].lams[run]
    # Outside Gaussian blocks confident errors cost most, so held-out loss asks for more shrinkage than
    # estimates Θ best, and the more so the stronger the signal.
    curved = not all(family.quadratic for family in families)
    if curved and choice == best > 0 and measured[best - 1] <= losses[best] * (1 + 2 * SLACK):
        lam *= (ladder.lam(1) / ladder.lam(STEP)) ** min(1.0, 2.5 * max(0.0, 1 - losses[best]) ** 2)
    return choice, lam


def search_by_family(validation: Validation, report: Report) -> Selection:
    """The thesis's search: one λ for each family, tuned in turn on a rising grid, Gaussian blocks last."""
    families = validation.folds[0].train.families
    names = np.array([families[blocks[0]].name for blocks in validation.blocks])
    grids, lams = {}, np.zeros(len(names))
    for name in sorted(set(names), key=lambda name: (FAMILIES[name].quadratic, name)):
        own = [ladder for ladder, other in zip(validation.ladders, names, strict=True) if other == name]
        grids[name] = np.geomspace(min(one.lam(0.5) for one in own), max(one.lam(4) for one in own), GRID_SIZE)
        lams[names == name] = grids[name][0]
    validation.grow(lams)
    trials: list[Trial] = []
    chosen = np.zeros(len(names), int)
    for name, grid in grids.items():
        varied, first, lowest = names == name, len(trials), np.inf
        kept = [replace(fold) for fold in validation.folds]
        for lam in grid:
            trials.append(validation.try_lams(np.where(varied, lam, lams), varied))
            report("Choosing λ")
            loss = (trials[-1].losses * validation.null)[:, varied].sum()
            if loss < lowest or len(trials) == first + 1:
                lowest, chosen[varied], kept = loss, len(trials) - 1, [replace(fold) for fold in validation.folds]
            if not trials[-1].groups[varied].any():
                break
        validation.folds, lams = kept, trials[chosen[varied][0]].lams
    return Selection(trials, chosen, lams, validation.folds[0].point, lams)


def cv_table(selection: Selection) -> pd.DataFrame:
    """One row for each λ tried for each of the prior's runs, which ``block`` numbers."""
    rows = [
        {
            "block": run,
            "lam": float(trial.lams[run]),
            "loss": float(trial.loss[run]),
            "se": float(trial.losses[:, run].std(ddof=1) / np.sqrt(len(trial.losses)))
            if len(trial.losses) > 1
            else np.nan,
            "n_components": float(trial.groups[run]),
            "selected": bool(index == selection.chosen[run]),
        }
        for run in range(len(selection.lams))
        for index, trial in enumerate(selection.trials)
        if trial.varied[run]
    ]
    return pd.DataFrame(rows)
