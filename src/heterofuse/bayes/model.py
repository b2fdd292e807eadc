"""The posterior as an ordinary PyMC model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from heterofuse._utils.aliases import Array, Tensor
from heterofuse.bayes.lacking import walls_of
from heterofuse.bayes.parameters import RAW_SCORES, Parameter, Parameters, gram_root
from heterofuse.bayes.target import Part, Target


def build_model(target: Target) -> Any:
    """A model with named dims and observed variables, whose initial point is the fit."""
    fit, parameters = target.fit, Parameters(target)
    coords: dict[str, Any] = {"sample": fit.alignment.samples, "component": fit.components}
    coords |= {f"feature_{part.key}": fit.alignment.blocks[part.name].features for part in target.parts()}
    for parameter in parameters.all:
        coords |= parameter.coords
    with pm.Model(coords={name: list(labels) for name, labels in coords.items()}) as model:
        values = {parameter.name: _declare(parameter) for parameter in parameters.all}
        scores = _orthonormal(target, values)
        if target.point.rank:
            everyone = pt.zeros((len(fit.alignment.samples), target.point.rank))
            pm.Deterministic(
                "scores", pt.set_subtensor(everyone[fit.alignment.order], scores), dims=("sample", "component")
            )
        if target.prior.coupled and target.point.rank:
            pm.Potential("component_prior", -target.prior.coupling(parameters.squares(values), pt))
        for wall in walls_of(target):
            pm.Potential(f"lacking_{wall.key}", -wall.value(scores[wall.lacking][:, wall.active], pt))
        for part in target.parts():
            effects, loadings, active = parameters.block_tensors(values, part)
            _in_data_units(target, part, effects, loadings, active)
            left, right = _factors(target, scores, effects, loadings, active)
            _observe(target, part, left, right, values.get(f"log_noise_{part.key}"))
    return model


def _declare(parameter: Parameter) -> Tensor:
    """A free variable. The fit is its support point, because PyMC cannot transform a model that has initial values."""

    def random(rng: np.random.Generator, size: Any) -> Array:
        if isinstance(parameter.draw, str):
            raise ValueError(
                f"There are no prior draws of {parameter.name}: {parameter.draw}. The posterior can still be sampled."
            )
        return parameter.draw(rng)

    def logp(value: Tensor) -> Tensor:
        # PyMC expects a term for each entry, and the prior does not split into those.
        return pt.full_like(value, 1 / parameter.mode.size) * parameter.logp(value)

    return pm.CustomDist(
        parameter.name,
        logp=logp,
        random=random,
        support_point=lambda rv, size: pt.as_tensor_variable(parameter.mode),
        shape=parameter.mode.shape,
        dims=tuple(parameter.coords) or None,
    )


def _orthonormal(target: Target, values: Mapping[str, Tensor]) -> Tensor:
    """The scores; None if there is no component."""
    if RAW_SCORES not in values:
        return None
    centred, root = gram_root(values[RAW_SCORES], target.problem.basis)
    return pt.dot(centred, pt.linalg.solve_triangular(root, np.eye(target.point.rank), lower=True).T)


def _factors(target: Target, scores: Tensor, effects: Tensor, loadings: Tensor, active: Array) -> tuple[Tensor, Tensor]:
    """A block's Θ as left·rightᵀ."""
    design = pt.as_tensor_variable(target.fit.design.matrix()[target.fit.alignment.order])
    if not len(active):
        return design, effects
    return pt.concatenate([design, scores[:, active]], axis=1), pt.concatenate([effects, loadings], axis=1)


def _in_data_units(target: Target, part: Part, effects: Tensor, loadings: Tensor, active: Array) -> None:
    """Name the block's offsets, effects and loadings, over all the user's features."""
    fitted, features = part.fitted, f"feature_{part.key}"
    scale = fitted.scale[part.columns, None]
    rescaled = pt.set_subtensor(pt.as_tensor_variable(fitted.effects)[part.columns], effects * scale)
    pm.Deterministic(f"offsets_{part.key}", rescaled[:, 0] + fitted.centre, dims=features)
    if fitted.effects.shape[1] > 1:
        pm.Deterministic(f"effects_{part.key}", rescaled[:, 1:], dims=(features, "covariate"))
    if target.point.rank:
        spread = pt.dot(loadings * scale, np.eye(target.point.rank)[active]) if len(active) else 0.0
        whole = pt.set_subtensor(pt.zeros(fitted.loadings.shape)[part.columns], spread)
        pm.Deterministic(f"loadings_{part.key}", whole, dims=(features, "component"))


def _observe(target: Target, part: Part, left: Tensor, right: Tensor, log_noise: Tensor) -> None:
    """Declare a block's observed variable, and its dispersion if that is sampled."""
    kind, arguments, data, coords = _likelihood(target, part, left, right, log_noise)
    pm.modelcontext(None).add_coords({name: list(labels) for name, labels in coords.items()})
    kind(f"data_{part.key}", **arguments, observed=data, dims=tuple(coords))
    if log_noise is not None:
        pm.Deterministic(f"dispersion_{part.key}", part.fitted.noise_variances[part.columns].mean() * pt.exp(log_noise))


def _likelihood(
    target: Target, part: Part, left: Tensor, right: Tensor, log_noise: Tensor
) -> tuple[Any, dict[str, Tensor], Array, dict[str, Any]]:
    """A block's distribution, its parameters, its data and their coordinates.

    The data are a matrix over the samples that have the block or, if that has gaps, the vector of its other cells.
    """
    alignment, block = target.fit.alignment, target.fit.alignment.blocks[part.name]
    rows = np.flatnonzero(target.problem.cells_by_sample[:, part.index_])
    samples, features = alignment.samples[alignment.order[rows]], np.arange(len(part.columns))
    data = block.to_frame().to_numpy()[np.ix_(block.samples.get_indexer(samples), part.columns)]
    theta = pt.dot(left if len(rows) == len(alignment.order) else left[rows], right.T)
    if part.fitted.size_factors != "none":
        theta += target.problem.exposures[rows, part.index_, None]
    coords = {f"sample_{part.key}": samples, f"fitted_feature_{part.key}": block.features[part.columns]}
    seen = np.flatnonzero(~np.isnan(data))
    if len(seen) < data.size:
        theta, data, features, coords = (
            theta.ravel()[seen],
            data.ravel()[seen],
            seen % len(features),
            {f"cell_{part.key}": seen},
        )
    family = target.problem.families[part.index_].for_features(features)
    kind, arguments = family.distribution(theta)
    if not family.rescalable:
        return kind, arguments, family.as_observed(data), coords
    centre, scale = (values[part.columns][features] for values in (part.fitted.centre, part.fitted.scale))
    sigma = scale * arguments["sigma"] * (1.0 if log_noise is None else pt.exp(log_noise / 2))
    return kind, {"mu": centre + scale * arguments["mu"], "sigma": sigma}, data, coords
