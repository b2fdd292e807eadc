"""Binary data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from heterofuse._utils.aliases import Tensor
from heterofuse.families.binomial import Binomial


@dataclass(frozen=True)
class Bernoulli(Binomial):
    """Binary data with the logit link."""

    name = "bernoulli"
    support = "0 and 1"
    trials: int = field(default=1, init=False, repr=False)

    def distribution(self, theta: Tensor) -> tuple[Any, dict[str, Tensor]]:
        import pymc as pm

        return pm.Bernoulli, {"logit_p": theta}
