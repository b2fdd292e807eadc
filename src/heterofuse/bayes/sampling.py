"""``sample``: check that the run fits in memory, draw, record and diagnose."""

from __future__ import annotations

import time
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from heterofuse.bayes.arviz_groups import Recorder, dtype_of, plan_variables
from heterofuse.bayes.compat import as_result
from heterofuse.bayes.diagnostics import diagnose, drift_notes
from heterofuse.bayes.laplace import laplace_draws
from heterofuse.bayes.nuts.run import run_nuts, working_memory
from heterofuse.bayes.request import Request
from heterofuse.bayes.target import Target
from heterofuse.errors import SamplingWarning, warn


def sample(target: Target, request: Request, rng: np.random.Generator, report: Callable[[str], None]) -> Any:
    """Draws from the target as ArviZ data."""
    if request.method == "laplace" and target.frees_all:
        raise ValueError(
            "A freed group's mode is a cusp at zero, where there is no Laplace approximation. Use method='nuts'."
        )
    if request.method == "nuts" and request.sampler == "nutpie" and not find_spec("nutpie"):
        raise ImportError(
            "nutpie is not installed: install heterofuse with its 'nutpie' extra, or pass sampler='pymc'."
        )
    _check_memory(target, request)
    began = time.perf_counter()
    if request.method == "nuts":
        draws, stats = run_nuts(target, request, rng)
    else:
        draws, stats = laplace_draws(target, request.chains * request.draws, rng), None
    recorder = Recorder(target, request, rng)
    for draw in draws:
        recorder.record(draw)
        report("Summarising draws")
    groups = recorder.groups()
    posterior = groups["posterior"]
    figures, notes = ({}, []) if stats is None else diagnose(posterior, stats)
    if stats is not None:
        notes = drift_notes(target, posterior) + notes
        groups["sample_stats"] = stats.assign_coords(chain=posterior["chain"], draw=posterior["draw"])
    posterior.attrs = {
        "inference_library": "heterofuse",
        "inference_library_version": version("heterofuse"),
        "method": request.sampler_name if request.method == "nuts" else request.method,
        "structure": "free" if target.frees_all else "selected",
        "sampling_time": time.perf_counter() - began,
        "warnings": "\n".join(notes),
        **figures,
    }
    for note in notes:
        warn(note, SamplingWarning)
    return as_result(groups)


def _check_memory(target: Target, request: Request) -> None:
    count, plan = request.chains * request.draws, plan_variables(target, request)
    sizes = {name: count * prod(each.shape) * dtype_of(name, each, count).itemsize for name, each in plan.items()}
    point = target.point
    if request.method == "laplace":
        widths = [(len(part.columns), len(target.active(part.run)) + point.effects.shape[1]) for part in target.parts()]
        working = 24 * (point.scores.size * point.rank + sum(length * width**2 for length, width in widths))
    else:
        working = working_memory(target, request)
    needed, available = sum(sizes.values()) + working, request.max_memory or _available_memory()
    if needed > available:
        options = sorted({each.option for each in plan.values() if each.option})
        remedies = [f"leave out {' and '.join(options)}"] * bool(options)
        remedies += [f"ask for about {max(1, int(request.draws * available / needed * 0.9))} draws or fewer chains"]
        remedies += ["use method='laplace'"] * (request.method == "nuts")
        raise MemoryError(
            f"This run needs about {needed / 1e9:.3g} GB of memory, and {available / 1e9:.3g} GB is available. "
            f"To make it fit, {', or '.join(remedies)}."
        )


def _available_memory() -> float:
    """In bytes, within a container's limit if there is one."""
    available = float(psutil.virtual_memory().available)
    try:
        return min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    except (OSError, ValueError):
        return available
