"""Checkpoints: the state of a long fit, from which the same call carries on."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heterofuse._utils.paths import PathLike
from heterofuse.errors import DataError
from heterofuse.prepare.build_problem import Prepared
from heterofuse.results.json_values import from_json, to_json
from heterofuse.selection.search_options import Start
from heterofuse.solver.descent import Solution
from heterofuse.solver.problem import Factors

KIND = "heterofuse checkpoint"
VERSION = 2
INTERVAL = 30.0  # seconds between writes
# These may change between the calls.
FREE_SETTINGS = ("checkpoint", "max_iter", "n_jobs", "progress", "tol", "whiten")


class Checkpoint:
    """The file of one fit. It is first written when λ and the start are known, and removed on convergence."""

    def __init__(self, path: PathLike, prepared: Prepared, estimator: str, settings: Mapping[str, Any]) -> None:
        self.path, self.prepared, self.written = Path(path).expanduser(), prepared, -np.inf
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"Cannot write the checkpoint {path}: its folder does not exist. Create it first.")
        self.fingerprint = _fingerprint(prepared, estimator, settings)

    def resume(self) -> Start | None:
        """Where an earlier call had got to, if there was one."""
        from heterofuse.results import netcdf

        if not self.path.exists():
            return None
        version, header, groups = netcdf.read(self.path, KIND, VERSION)
        if version < VERSION:
            raise DataError(f"{self.path} is the checkpoint of an older heterofuse. Delete it, or name another file.")
        if header["fingerprint"] != self.fingerprint:
            raise DataError(
                f"{self.path} is the checkpoint of other data or other settings. Delete it, or name another file."
            )
        arrays, problem = groups[""], self.prepared.problem.with_families(from_json(header["families"]))
        problem = replace(problem, exposures=arrays["exposures"], sized=tuple(header["sized"]))
        point = Factors(arrays["effects"], arrays["scores"], arrays["loadings"]).astype(problem.data.dtype)
        return Start(
            problem, from_json(header["prior"]), point, header["cv_results"] and pd.DataFrame(header["cv_results"])
        )

    def write(self, start: Start, solution: Solution | None = None, *, now: bool = False) -> None:
        """Record the start, or how far its descent has come, unless that was done a moment ago."""
        from heterofuse.results import netcdf

        if not now and time.monotonic() - self.written < INTERVAL:
            return
        if solution is not None:
            start = replace(start, problem=solution.problem, point=solution.point)
        header = {
            "fingerprint": self.fingerprint,
            "families": to_json(list(start.problem.families)),
            "prior": to_json(start.prior),
            "sized": start.problem.sized,
            "cv_results": None if start.cv_results is None else start.cv_results.to_dict("list"),
        }
        variables = {
            "effects": (("feature", "term"), start.point.effects),
            "exposures": (("sample", "block"), start.problem.exposures),
            "scores": (("sample", "component"), start.point.scores),
            "loadings": (("feature", "component"), start.point.loadings),
        }
        netcdf.write(self.path, KIND, VERSION, header, {"": variables})
        self.written = time.monotonic()

    def close(self, start: Start, solution: Solution) -> None:
        """Remove the file, or keep the last state in it if there is more to do."""
        if solution.converged:
            self.path.unlink(missing_ok=True)
        else:
            self.write(start, solution, now=True)


def _fingerprint(prepared: Prepared, estimator: str, settings: Mapping[str, Any]) -> str:
    """A digest of the settings, the labels, the design, and sums that a change to any cell would move."""
    alignment, problem = prepared.alignment, prepared.problem
    fixed = {name: to_json(value) for name, value in settings.items() if name not in FREE_SETTINGS}
    fixed = {name: value for name, value in fixed.items() if (name, value) != ("max_features", None)}  # as in 0.1.0
    labels = [
        alignment.samples[alignment.order],
        *(alignment.blocks[name].features[alignment.columns[name]] for name in alignment.names),
    ]
    digest = hashlib.sha256(
        json.dumps([estimator, fixed, alignment.names, [list(map(str, ids)) for ids in labels]]).encode()
    )
    raw = replace(problem, data=alignment.dataset())
    by_row = raw.sums(raw.zeros(), lambda family, x, theta: [x], axis=1)
    for array in (
        prepared.design.values[alignment.order],
        *by_row,
        *(prepared.stats[name].mean[alignment.columns[name]] for name in alignment.names),
    ):
        digest.update(np.float32(array).tobytes())
    return digest.hexdigest()
