"""NUTS from the fit, by nutpie or by PyMC."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from heterofuse.bayes.compat import groups_of, quietly
from heterofuse.bayes.request import Request
from heterofuse.bayes.target import Draw, Target

# nutpie runs chains in threads, where short NumPy calls would queue for the interpreter lock.
NATIVE_CELLS = 300_000
MANY_PARAMETERS = 50_000
STATISTICS = {"depth": "tree_depth", "logp": "lp", "mean_tree_accept": "acceptance_rate"}
KEPT = ("diverging", "energy", "n_steps", "step_size", *STATISTICS.values())


def run_nuts(target: Target, request: Request, rng: np.random.Generator) -> tuple[Iterator[Draw], xr.Dataset]:
    """The draws, chain after chain, and the sampler's statistics. Chains start scattered about the fit."""
    cores = request.cores or min(request.chains, os.cpu_count() or 1)
    n_cells = target.problem.data.n_samples * sum(target.problem.data.widths)
    depth = request.max_treedepth or (10 if target.free.sum() + target.point.scores.size < MANY_PARAMETERS else 6)
    request = replace(request, max_treedepth=depth)
    with quietly():
        from heterofuse.bayes.model import build_fast_model
        from heterofuse.bayes.parameters import Parameters

        parameters = Parameters(target)
        model = build_fast_model(parameters, solver_likelihood=request.sampler_name == "pymc" or n_cells > NATIVE_CELLS)
        shown = request.progress and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        with threadpool_limits(max(1, (os.cpu_count() or 1) // cores), "blas"):
            run = _nutpie if request.sampler_name == "nutpie" else _pymc
            groups = groups_of(run(model, request, cores, int(rng.integers(2**31)), shown))
    raw = {each.name: groups["posterior"][each.name].to_numpy() for each in model.free_RVs}
    if len(groups["posterior"]["draw"]) < request.draws or len(groups["posterior"]["chain"]) < request.chains:
        raise KeyboardInterrupt  # both samplers swallow it, and return what they have
    stats = groups["sample_stats"]
    stats = stats.rename({old: new for old, new in STATISTICS.items() if old in stats and new not in stats})
    draws = (
        parameters.to_draw({name: values[index] for name, values in raw.items()})
        for index in np.ndindex(request.chains, request.draws)
    )
    return draws, xr.Dataset({name: (("chain", "draw"), stats[name].to_numpy()) for name in KEPT if name in stats})


def _nutpie(model: Any, request: Request, cores: int, seed: int, shown: bool) -> Any:
    import nutpie

    return nutpie.sample(
        nutpie.compile_pymc_model(model),
        draws=request.draws,
        tune=request.tune,
        chains=request.chains,
        cores=cores,
        seed=seed,
        save_warmup=False,
        progress_bar=shown,
        target_accept=request.target_accept,
        maxdepth=request.max_treedepth,
    )


def _pymc(model: Any, request: Request, cores: int, seed: int, shown: bool) -> Any:
    import pymc as pm

    with _errors_only("pymc"), _errors_only("pytensor.tensor.blas"):
        return pm.sample(
            request.draws,
            tune=request.tune,
            chains=request.chains,
            cores=cores,
            random_seed=seed,
            nuts_sampler="pymc",
            nuts={"target_accept": request.target_accept, "max_treedepth": request.max_treedepth},
            progressbar=shown,
            compute_convergence_checks=False,
            model=model,
        )


@contextmanager
def _errors_only(name: str) -> Iterator[None]:
    """The libraries would log the names of internal variables, and notices about BLAS."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
