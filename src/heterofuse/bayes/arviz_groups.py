"""Draws as labelled arrays in the data's units."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from heterofuse._utils.aliases import Array
from heterofuse.bayes.request import Request
from heterofuse.bayes.target import Draw, Part, Target
from heterofuse.results.result import FitResult
from heterofuse.solver.explained import explained, null_deviance

FLOAT32_FROM = 2**24  # numbers in one variable; the scores stay float64, to meet their constraints


@dataclass(frozen=True)
class Variable:
    """One array of the result, without its chain and draw axes. ``option`` is the argument that asked for it."""

    group: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    option: str | None = None


def plan_variables(target: Target, request: Request) -> dict[str, Variable]:
    """What the result will hold."""
    fit = target.fit
    n, rank, n_covariates = len(fit.alignment.samples), target.point.rank, len(fit.design.columns)
    plan = {}
    if rank:
        plan["scores"] = Variable("posterior", ("sample", "component"), (n, rank))
        plan["variance_explained"] = Variable("posterior", ("block", "component"), (len(fit.blocks), rank))
    n_observed = [int(counts.sum()) for counts in target.problem.counts]
    for part in sorted(target.parts(), key=lambda part: list(fit.blocks).index(part.name)):
        feature, width = f"feature_{part.key}", len(part.fitted.scale)
        if rank:
            plan[f"loadings_{part.key}"] = Variable("posterior", (feature, "component"), (width, rank))
        plan[f"offsets_{part.key}"] = Variable("posterior", (feature,), (width,))
        if n_covariates:
            plan[f"effects_{part.key}"] = Variable("posterior", (feature, "covariate"), (width, n_covariates))
        if target.sample_dispersion and part.fitted.family.rescalable:
            plan[f"dispersion_{part.key}"] = Variable("posterior", (), ())
        if request.theta:
            plan[f"theta_{part.key}"] = Variable("posterior", ("sample", feature), (n, width), "theta")
        if request.posterior_predictive is True:
            plan[f"data_{part.key}"] = Variable(
                "posterior_predictive", ("sample", feature), (n, width), "posterior_predictive"
            )
        n_missing = n * len(part.columns) - n_observed[part.index_]
        if request.posterior_predictive and n_missing:
            plan[f"missing_{part.key}"] = Variable(
                "predictions", (f"cell_{part.key}",), (n_missing,), "posterior_predictive"
            )
    if request.log_likelihood:
        plan["data"] = Variable("log_likelihood", ("cell",), (sum(n_observed),), "log_likelihood")
    return plan


def dtype_of(name: str, variable: Variable, count: int) -> np.dtype[Any]:
    """The precision in which ``count`` draws of a variable are kept."""
    large = count * prod(variable.shape) >= FLOAT32_FROM
    return np.dtype(np.float32 if large and name != "scores" else np.float64)


class Recorder:
    """Aligns each draw, works out all that the request wants from it, and stores that."""

    def __init__(self, target: Target, request: Request, rng: np.random.Generator) -> None:
        self.target, self.request, self.rng, self.count = target, request, rng, 0
        self.plan, self.parts = plan_variables(target, request), list(target.parts())
        total = request.chains * request.draws
        self.arrays = {
            name: np.zeros((total, *each.shape), dtype_of(name, each, total)) for name, each in self.plan.items()
        }
        self.nulls = [
            None if p.fitted.family.quadratic else null_deviance(target.problem.only(p.index_)) for p in self.parts
        ]
        alignment = target.fit.alignment
        by_cell = request.theta or request.log_likelihood or request.posterior_predictive
        self.data = {
            name: block.to_frame().reindex(alignment.samples).to_numpy()
            for name, block in alignment.blocks.items()
            if by_cell
        }

    def _cells(self, part: Part, missing: bool) -> tuple[Array, ...]:
        """The rows and columns of the observed or the missing cells of a block's fitted features.

        Observed cells are in order of name, so that ArviZ pairs those of two fits whatever the order of their input.
        """
        data, order = self.data[part.name], self.target.fit.alignment.order
        if missing:
            return np.nonzero(np.isnan(data) & np.isin(np.arange(data.shape[1]), part.columns))
        rows, columns = np.nonzero(~np.isnan(data[np.ix_(order, part.columns)]))
        return order[rows], part.columns[columns]

    def record(self, draw: Draw) -> None:
        """Store the next draw."""
        point = self.target.align(draw.point)
        fit, problem = self.target.fit.with_point(point), self.target.problem
        point, values, pointwise = point.astype(problem.data.dtype), {"scores": fit.scores}, {}
        shares = np.zeros((len(self.parts), point.rank))
        for part in self.parts:
            block, noise = fit.blocks[part.name], draw.noise[part.index_]
            values |= {f"loadings_{part.key}": block.loadings, f"offsets_{part.key}": block.effects[:, 0]}
            values[f"effects_{part.key}"] = block.effects[:, 1:]
            share = explained(
                problem.only(part.index_), point.block(part.run), block.scale[part.columns], self.nulls[part.index_]
            )[0]
            shares[list(fit.blocks).index(part.name)] = share[len(fit.design.columns) :]
            if block.family.rescalable:
                values[f"dispersion_{part.key}"] = noise * block.noise_variances[part.columns].mean()
            if self.data:
                pointwise[part.name] = self._by_cell(fit, part, noise, values)
        values["variance_explained"] = shares
        if self.request.log_likelihood:
            values["data"] = np.concatenate([pointwise[part.name] for part in self.parts])
        for name, array in self.arrays.items():
            array[self.count] = values[name]
        self.count += 1

    def _by_cell(self, fit: FitResult, part: Part, noise: float, values: dict[str, Array]) -> Array:
        """Add Θ and new data to ``values``, and return the log-likelihood of the observed cells."""
        block = fit.blocks[part.name]
        theta = values[f"theta_{part.key}"] = fit.theta(part.name, fit.scores, fit.design.matrix(), block.log_sizes)
        family = (
            block.family.with_dispersion(block.family.dispersion * noise) if block.family.rescalable else block.family
        )
        standard = (theta - block.centre) / block.scale
        if self.request.posterior_predictive:
            new = block.family.mean(theta).copy()
            fresh = family.for_features(part.columns).draw(standard[:, part.columns], self.rng)
            new[:, part.columns] = block.centre[part.columns] + block.scale[part.columns] * fresh
            values |= {f"data_{part.key}": new, f"missing_{part.key}": new[self._cells(part, missing=True)]}
        if not self.request.log_likelihood:
            return np.zeros(0)
        rows, columns = self._cells(part, missing=False)
        x, family = (
            (self.data[part.name][rows, columns] - block.centre[columns]) / block.scale[columns],
            family.for_features(columns),
        )
        return (
            -family.loss_and_gradient(x, standard[rows, columns])[0] - family.constant(x) - np.log(block.scale[columns])
        )

    def groups(self) -> dict[str, xr.Dataset]:
        """The groups of the result."""
        fit, request = self.target.fit, self.request
        samples = _storable(fit.alignment.samples)
        features = {part.key: _storable(fit.alignment.blocks[part.name].features) for part in self.parts}
        coords: dict[str, Any] = {
            "chain": np.arange(request.chains),
            "draw": np.arange(request.draws),
            "sample": samples,
            "component": _storable(fit.components),
            "block": np.array(list(fit.blocks), object),
            "covariate": np.array(fit.design.columns, object),
            **{f"feature_{key}": labels for key, labels in features.items()},
        }
        variables: dict[str, dict[str, Any]] = {"constant_data": {}}
        for name, each in self.plan.items():
            array = self.arrays[name].reshape(request.chains, request.draws, *each.shape)
            variables.setdefault(each.group, {})[name] = (("chain", "draw", *each.dims), array)
            coords |= {
                dim: np.arange(length) for dim, length in zip(each.dims, each.shape, strict=True) if dim not in coords
            }
        constants = variables["constant_data"]
        constants["block_key"] = ("block", np.array([self._part(name).key for name in fit.blocks], object))
        if self.target.point.rank:
            constants["score_support"] = (("sample", "component"), fit.support.astype(np.int8))
        for part in self.parts:
            if f"data_{part.key}" in self.plan:
                variables.setdefault("observed_data", {})[f"data_{part.key}"] = (
                    ("sample", f"feature_{part.key}"),
                    self.data[part.name],
                )
            if f"missing_{part.key}" in self.plan:
                rows, columns = self._cells(part, missing=True)
                constants[f"sample_of_{part.key}"] = (f"cell_{part.key}", samples[rows])
                constants[f"feature_of_{part.key}"] = (f"cell_{part.key}", features[part.key][columns])
        if request.log_likelihood:
            cells = [self._cells(part, missing=False) for part in self.parts]
            rows, columns = (np.concatenate(axis) for axis in zip(*cells, strict=True))
            blocks = np.repeat(fit.names.get_indexer(fit.alignment.names), [len(own[0]) for own in cells])
            constants |= {
                "cell_block": ("cell", blocks),
                "cell_sample": ("cell", rows),
                "cell_feature": ("cell", columns),
            }
        datasets = {group: xr.Dataset(arrays) for group, arrays in variables.items()}
        return {
            group: data.assign_coords({dim: coords[str(dim)] for dim in data.dims}) for group, data in datasets.items()
        }

    def _part(self, name: str) -> Part:
        return next(part for part in self.parts if part.name == name)


def _storable(ids: pd.Index) -> Array:
    """Numbers stay numbers; netCDF takes anything else as text."""
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iufM":
        return ids.to_numpy()
    return np.array([str(value) for value in ids], object)
