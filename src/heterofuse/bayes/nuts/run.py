"""Run the chains, by nutpie or by PyMC, and turn their positions into draws."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import replace

import joblib
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from heterofuse._utils.aliases import Array
from heterofuse.bayes.compat import quietly
from heterofuse.bayes.nuts import samplers
from heterofuse.bayes.nuts.density import Density
from heterofuse.bayes.nuts.layout import count_coordinates
from heterofuse.bayes.request import Request
from heterofuse.bayes.target import Draw, Target

MANY_COORDINATES = 10_000
THREADED_CELLS = 2**20  # below this, more BLAS threads slow a gradient down


def run_nuts(target: Target, request: Request, rng: np.random.Generator) -> tuple[Iterator[Draw], xr.Dataset]:
    """The draws, chain after chain, and the sampler's statistics. Chains start scattered about the fit."""
    density, n_cpus = Density(target), joblib.cpu_count()
    # A cluster's partitions can be reached only from this process.
    cores = min(request.cores or n_cpus, request.chains) if target.problem.data.local else 1
    n_cells = sum(piece.problem.data.n_samples * piece.problem.data.widths[0] for piece in density.pieces)
    request = replace(
        request,
        cores=cores,
        max_treedepth=request.max_treedepth or (10 if density.size < MANY_COORDINATES else 7),
        progress=request.progress and (sys.stderr.isatty() or "ipykernel" in sys.modules),
    )
    threads = 1 if n_cells < THREADED_CELLS else max(1, n_cpus // cores)
    run = samplers.by_nutpie if request.sampler_name == "nutpie" else samplers.by_pymc
    with quietly(), threadpool_limits(threads, "blas"):
        chains = run(density, request, rng.integers(2**31, size=request.chains).tolist(), threads)
    stats = {name: (("chain", "draw"), np.array([chain.stats[name] for chain in chains])) for name in chains[0].stats}
    return _draws(density, [chain.positions for chain in chains], rng), xr.Dataset(stats)


def _draws(density: Density, chains: list[Array], rng: np.random.Generator) -> Iterator[Draw]:
    for positions in chains:
        for position in positions:
            yield density.to_draw(position.astype(float), rng)


def working_memory(target: Target, request: Request) -> int:
    """The bytes that the chains need, beside the result."""
    point = target.point
    # The samplers hold their positions several times as they finish, and PyMC's keeps the tuning too.
    kept = 2 * request.draws + request.tune * (request.sampler_name == "pymc")
    directions = point.scores.size * min(len(point.scores), 3 * point.rank)
    return 8 * request.chains * (count_coordinates(target) * kept + directions)
