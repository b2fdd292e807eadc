"""The posterior as PyMC models: an ordinary one for users, and an equivalent one that NUTS runs faster."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import digamma

from heterofuse._typing import Array, Tensor
from heterofuse.bayes.likelihood import BlockLoss
from heterofuse.bayes.parameters import ANGLES, RAW_SCORES, Parameter, Parameters, gram_root
from heterofuse.bayes.target import Part, Target
from heterofuse.families import Gaussian

WALL = 0.02  # how far, in a component's sum of squares, the samples without a block may pass their fair share


def build_model(target: Target) -> Any:
    """A model with named dims and observed variables, whose initial point is the fit."""
    fit, parameters = target.fit, Parameters(target)
    coords: dict[str, Any] = {"sample": fit.layout.samples, "component": fit.components}
    coords |= {f"feature_{part.key}": fit.layout.blocks[part.name].features for part in target.parts()}
    for parameter in parameters.all:
        coords |= parameter.coords
    with pm.Model(coords={name: list(labels) for name, labels in coords.items()}) as model:
        values = {parameter.name: _declare(parameter) for parameter in parameters.all}
        scores = _orthonormal(target, values)
        if target.point.rank:
            everyone = pt.zeros((len(fit.layout.samples), target.point.rank))
            pm.Deterministic(
                "scores", pt.set_subtensor(everyone[fit.layout.order], scores), dims=("sample", "component")
            )
        for part in target.parts():
            _keep_proper(target, part, scores)
            effects, loadings, active = parameters.block_tensors(values, part)
            _in_data_units(target, part, effects, loadings, active)
            left, right = _factors(target, scores, effects, loadings, active)
            _observe(target, part, left, right, values.get(f"log_noise_{part.key}"))
    return model


def build_fast_model(parameters: Parameters, solver_likelihood: bool) -> Any:
    """The same posterior for NUTS: in variables of mode 0 and width about 1, with explicit rotations.

    With ``solver_likelihood``, the solver's pass over the data stands in for the observed variables.
    """
    target, turning = parameters.target, parameters.turning
    with pm.Model() as model:
        values = {
            each.name: each.mode + each.width * pm.Flat(each.name, shape=each.mode.shape) for each in parameters.all
        }
        scores, logp = _orthonormal(target, values), 0.0
        if len(turning.width):
            angles = turning.width * pm.Flat(ANGLES, shape=len(turning.width))
            scores, values = parameters.turned(scores, values, angles, pt)
            logp += turning.logp(angles, scores, pt)
        logp += sum(each.logp(values[each.name]) for each in parameters.all)
        for part in target.parts():
            _keep_proper(target, part, scores)
            left, right = _factors(target, scores, *parameters.block_tensors(values, part))
            log_noise = values.get(f"log_noise_{part.key}")
            if not solver_likelihood:
                kind, arguments, data, _ = _likelihood(target, part, left, right, log_noise)
                logp += pm.logp(kind.dist(**arguments), data).sum()
                continue
            loss = BlockLoss(target.problem.only(part.index_))(left, right)[0]
            if log_noise is not None:
                loss = loss * pt.exp(-log_noise) + target.problem.counts[part.index_].sum() / 2 * log_noise
            logp -= loss
        pm.Potential("density", logp)
    model.check_bounds = False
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


def _keep_proper(target: Target, part: Part, scores: Tensor) -> None:
    """Stop a wide block's components from draining into the samples that lack the block.

    Scaling the other samples' scores by 1/t and the J loadings by t leaves Θ alone, and the posterior mass
    then goes as t^(J − c − n). Where that would diverge, those samples are held to about the share of each
    component that they have under the uniform prior. The term is zero around the fit.
    """
    lacking = np.flatnonzero(target.problem.cells_by_sample[:, part.index_] == 0)
    n, active = len(target.problem.basis), target.active(part.run)
    if not len(lacking) or not len(active) or len(target.prior.runs) < len(target.fit.blocks):
        return
    n_having, force = n - len(lacking), _volume_force(target, part)
    if force <= n_having / 2:
        return

    def drained(own: Tensor, xp: Any) -> tuple[Tensor, Tensor]:
        gram = xp.eye(len(active)) - xp.dot(own.T, own)
        return 1 - xp.diagonal(gram), -2 * xp.sum(
            xp.log(xp.diagonal(xp.linalg.cholesky(gram + 1e-9 * xp.eye(len(active)))))
        )

    at_fit, now = drained(target.point.scores[lacking][:, active], np), drained(scores[lacking][:, active], pt)
    steps = np.arange(len(active))
    fair = len(lacking) / n, np.sum(digamma((n - steps) / 2) - digamma(np.maximum(n_having - steps, 1) / 2))
    excess = [
        pt.maximum(value - np.maximum(fitted, share), 0) for value, fitted, share in zip(now, at_fit, fair, strict=True)
    ]
    pm.Potential(f"lacking_{part.key}", -force / (4 * WALL) * (pt.sum(excess[0] ** 2) + excess[1] ** 2 / len(active)))


def _volume_force(target: Target, part: Part) -> float:
    """J − c: how much faster the volume of a component's loadings grows with their size than the prior falls."""
    prior, loadings = target.prior, target.point.loadings[part.run]
    low, high = (prior.sparsity.value(t * loadings, prior.function, prior.strengths[part.index_]) for t in (1, np.e))
    return float((target.free[part.run].sum() - (high - low)) / len(target.active(part.run)))


def _factors(target: Target, scores: Tensor, effects: Tensor, loadings: Tensor, active: Array) -> tuple[Tensor, Tensor]:
    """A block's Θ as left·rightᵀ."""
    design = pt.as_tensor_variable(target.fit.design.matrix()[target.fit.layout.order])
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
    layout, block = target.fit.layout, target.fit.layout.blocks[part.name]
    rows = np.flatnonzero(target.problem.cells_by_sample[:, part.index_])
    samples, features = layout.samples[layout.order[rows]], np.arange(len(part.columns))
    data = block.to_frame().to_numpy()[np.ix_(block.samples.get_indexer(samples), part.columns)]
    theta = pt.dot(left if len(rows) == len(layout.order) else left[rows], right.T)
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
    if not isinstance(family, Gaussian):
        return kind, arguments, data.astype(np.int64), coords
    centre, scale = (values[part.columns][features] for values in (part.fitted.centre, part.fitted.scale))
    sigma = scale * arguments["sigma"] * (1.0 if log_noise is None else pt.exp(log_noise / 2))
    return kind, {"mu": centre + scale * arguments["mu"], "sigma": sigma}, data, coords
