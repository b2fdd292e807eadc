"""The two implementations of NUTS behind one interface."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from heterofuse._utils.aliases import Array
from heterofuse.bayes.compat import groups_of, quietly
from heterofuse.bayes.nuts.density import Density
from heterofuse.bayes.request import Request

POSITION = "position"
RENAMED = {"depth": "tree_depth", "logp": "lp", "mean_tree_accept": "acceptance_rate"}
KEPT = ("diverging", "energy", "n_steps", "step_size", *RENAMED.values())


class Chain(NamedTuple):
    """Draws × coordinates, and the sampler's statistics under ArviZ's names."""

    positions: Array
    stats: dict[str, Array]


def by_pymc(density: Density, request: Request, seeds: Sequence[int], threads: int) -> list[Chain]:
    """A chain for each seed, by PyMC's NUTS."""
    import pymc as pm

    from heterofuse.bayes.nuts.operation import LogDensity

    with pm.Model(check_bounds=False), _errors_only("pymc"), _interruptible():
        pm.Potential("density", LogDensity(density)(pm.Flat(POSITION, shape=density.size))[0])
        result = pm.sample(
            request.draws,
            tune=request.tune,
            chains=len(seeds),
            cores=request.cores,
            blas_cores=threads * (request.cores or 1),
            random_seed=seeds[0],
            nuts_sampler="pymc",
            nuts={"target_accept": request.target_accept, "max_treedepth": request.max_treedepth},
            progressbar=request.progress,
            compute_convergence_checks=False,
            compile_kwargs={"mode": "FAST_COMPILE"},  # the graph is one Python call
        )
    return _chains(result, len(seeds), request.draws)


def by_nutpie(density: Density, request: Request, seeds: Sequence[int], threads: int) -> list[Chain]:
    """A chain for each seed, by nutpie.

    Its own threads would queue for the interpreter lock, so each core gets a process. This one shows the progress.
    """
    own, *others = np.array_split(seeds, request.cores or 1)
    unseen = replace(request, progress=False)
    running = Parallel(len(others) + 1, backend="loky", return_as="generator")(
        delayed(_nutpie_chains)(density, unseen, share, threads) for share in others
    )
    try:
        return [chain for share in (_nutpie_chains(density, request, own, threads), *running) for chain in share]
    finally:
        running.close()


def _nutpie_chains(density: Density, request: Request, seeds: Array, threads: int) -> list[Chain]:
    with quietly(), threadpool_limits(threads, "blas"):
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        model = from_pyfunc(
            density.size,
            lambda: density,
            lambda *_: lambda position: {POSITION: position.astype(np.float32)},
            [np.dtype(np.float32)],
            [(density.size,)],
            [POSITION],
            make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, density.size),
        )
        options = {"target_accept": request.target_accept, "maxdepth": request.max_treedepth, "save_warmup": False}
        options |= {"draws": request.draws, "tune": request.tune, "progress_bar": request.progress}
        results = (nutpie.sample(model, chains=1, cores=1, seed=int(seed), **options) for seed in seeds)
        return [chain for result in results for chain in _chains(result, 1, request.draws)]


def _chains(result: Any, n_chains: int, n_draws: int) -> list[Chain]:
    groups = groups_of(result)
    positions = groups["posterior"][POSITION].to_numpy()
    if positions.shape[:2] != (n_chains, n_draws):
        raise KeyboardInterrupt  # both samplers swallow it, and return what they have
    stats = {RENAMED.get(str(name), str(name)): values for name, values in groups["sample_stats"].items()}
    return [
        Chain(positions[chain], {name: stats[name][chain].to_numpy() for name in KEPT if name in stats})
        for chain in range(n_chains)
    ]


@contextmanager
def _interruptible() -> Iterator[None]:
    """PyMC turns Ctrl-C during tuning into a complaint about too few samples."""
    try:
        yield
    except ValueError as error:
        if "Not enough samples" in str(error):
            raise KeyboardInterrupt from None
        raise


@contextmanager
def _errors_only(name: str) -> Iterator[None]:
    """PyMC would log the name of an internal variable."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
