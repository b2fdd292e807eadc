"""The sampler's density as a PyTensor operation, for PyMC's NUTS."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from heterofuse._utils.aliases import Array, Tensor
from heterofuse.bayes.nuts.density import Density


class LogDensity(Op):
    """Maps a position to the log-density and its gradient."""

    def __init__(self, density: Density) -> None:
        self.density = density

    def make_node(self, position: Tensor) -> Apply:
        return Apply(self, [position], [pt.dscalar(), position.type()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        logp, outputs[1][0] = self.density(inputs[0])
        outputs[0][0] = np.asarray(logp)

    def grad(self, inputs: list[Tensor], gradients: list[Tensor]) -> list[Tensor]:
        return [gradients[0] * self(*inputs)[1]]
