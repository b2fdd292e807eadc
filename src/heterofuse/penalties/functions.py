"""Concave functions of a size: a norm, an absolute value or a singular value."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln, gammaln

from heterofuse._utils.aliases import Array, Tensor

PENALTIES: dict[str, type[Penalty]] = {}


@dataclass(frozen=True)
class Penalty(ABC):
    """A concave, non-decreasing function g with g(0) = 0.

    A subclass is a frozen dataclass. Defining it registers it under its ``name``. In every method,
    ``strength`` is λ times the sparsity's weight, and ``xp`` is ``numpy`` or ``pytensor.tensor``.
    """

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            PENALTIES[cls.name] = cls

    @abstractmethod
    def value(self, size: Tensor, strength: float, xp: Any = np) -> Tensor:
        """The penalty on each size."""

    @abstractmethod
    def slope(self, size: Array, strength: float) -> Array:
        """A supergradient of :meth:`value`."""

    def log_mass(self, dimension: Array, strength: float) -> Array:
        """log ∫ σ^(dimension − 1)·exp(−penalty) dσ, which is infinite where the prior is improper."""
        return np.full(np.shape(dimension), np.inf)

    def draw_sizes(self, dimension: Array, strength: float, rng: np.random.Generator) -> Array:
        """Sizes of vectors of these dimensions under the prior, where :meth:`log_mass` is finite."""
        raise NotImplementedError(f"{self!r} has no sampler.")

    @property
    def starts_linear(self) -> bool:
        """Whether small sizes are treated as by a lasso, so that they can enter as well as leave."""
        return False


@dataclass(frozen=True)
class GDP(Penalty):
    """The generalised double Pareto penalty, λ·log(1 + σ/γ).

    Parameters
    ----------
    gamma : float, default 1.0
        γ. Sizes well above it are shrunk little.

    Examples
    --------
    >>> import heterofuse as hf
    >>> round(float(hf.GDP(gamma=1).value(1.0, 1.0)), 3)  # at size 1 and strength 1
    0.693
    """

    name = "gdp"
    gamma: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.gamma < np.inf:
            raise ValueError(f"GDP needs gamma > 0, not {self.gamma!r}.")

    def value(self, size: Tensor, strength: float, xp: Any = np) -> Tensor:
        return strength * xp.log1p(size / self.gamma)

    def slope(self, size: Array, strength: float) -> Array:
        return strength / (self.gamma + size)

    def log_mass(self, dimension: Array, strength: float) -> Array:
        return dimension * np.log(self.gamma) + betaln(dimension, np.maximum(strength - dimension, 0))

    def draw_sizes(self, dimension: Array, strength: float, rng: np.random.Generator) -> Array:
        return self.gamma * rng.gamma(dimension) / rng.gamma(strength - dimension)


@dataclass(frozen=True)
class Lq(Penalty):
    """The bridge penalty, λ·σ^q.

    Parameters
    ----------
    q : float, default 0.5
        In (0, 1]. With q = 1 it is the lasso, the group lasso or the nuclear norm.

    Examples
    --------
    >>> import heterofuse as hf
    >>> float(hf.Lq(0.5).value(4.0, 3.0))  # at size 4 and strength 3
    6.0
    """

    name = "lq"
    q: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.q <= 1:
            raise ValueError(f"Lq needs 0 < q <= 1, not {self.q!r}.")

    def value(self, size: Tensor, strength: float, xp: Any = np) -> Tensor:
        return strength * size**self.q

    def slope(self, size: Array, strength: float) -> Array:
        # The slope at 0 is infinite for q < 1; a huge one acts alike and keeps 0·∞ out of the arithmetic.
        return strength * self.q * np.maximum(size, 1e-15) ** (self.q - 1)

    def log_mass(self, dimension: Array, strength: float) -> Array:
        with np.errstate(divide="ignore"):
            return gammaln(dimension / self.q) - np.log(self.q) - dimension / self.q * np.log(strength)

    def draw_sizes(self, dimension: Array, strength: float, rng: np.random.Generator) -> Array:
        return (rng.gamma(dimension / self.q) / strength) ** (1 / self.q)

    @property
    def starts_linear(self) -> bool:
        return self.q == 1


@dataclass(frozen=True)
class SCAD(Penalty):
    """The smoothly clipped absolute deviation: λ·σ up to λ, and flat beyond γ·λ.

    Parameters
    ----------
    gamma : float, default 3.7
        γ, above 1.

    Examples
    --------
    >>> import heterofuse as hf
    >>> float(hf.SCAD().value(50.0, 1.0)) == float(hf.SCAD().value(99.0, 1.0))  # flat for large sizes
    True
    """

    name = "scad"
    gamma: float = 3.7

    def __post_init__(self) -> None:
        if not 1 < self.gamma < np.inf:
            raise ValueError(f"SCAD needs gamma > 1, not {self.gamma!r}.")

    def value(self, size: Tensor, strength: float, xp: Any = np) -> Tensor:
        capped = xp.minimum(size, self.gamma * strength)
        return strength * capped - xp.maximum(capped - strength, 0) ** 2 / (2 * (self.gamma - 1))

    def slope(self, size: Array, strength: float) -> Array:
        return np.clip((self.gamma * strength - size) / (self.gamma - 1), 0, strength)

    @property
    def starts_linear(self) -> bool:
        return True
