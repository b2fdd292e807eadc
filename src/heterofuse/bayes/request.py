"""What a call of ``sample`` asks for."""

from __future__ import annotations

from dataclasses import dataclass
from importlib.util import find_spec


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of ``sample`` that do not change the posterior."""

    draws: int
    tune: int
    chains: int
    method: str
    sampler: str | None
    theta: bool
    log_likelihood: bool
    posterior_predictive: bool | str
    cores: int | None
    target_accept: float
    max_treedepth: int | None
    max_memory: float | None
    progress: bool

    @property
    def sampler_name(self) -> str:
        """The implementation of NUTS to run."""
        return self.sampler or ("nutpie" if find_spec("nutpie") else "pymc")
