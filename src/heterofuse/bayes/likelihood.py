"""A block's loss and its gradient as one PyTensor operation, computed by the solver's pass over the data.

PyTensor's own graph for the observed variables makes several float64 passes over every cell, with
scalar exponentials, and is slow to compile.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from heterofuse._typing import Array, Tensor
from heterofuse.families import Family
from heterofuse.solver.panels import Panel
from heterofuse.solver.problem import Problem


class BlockLoss(Op):
    """Maps the two factors of Θ = left·rightᵀ to a one-block problem's loss, and its gradient in each."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def make_node(self, left: Tensor, right: Tensor) -> Apply:
        return Apply(
            self,
            [pt.as_tensor_variable(left), pt.as_tensor_variable(right)],
            [pt.dscalar(), pt.dmatrix(), pt.dmatrix()],
        )

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        data, (family,) = self.problem.data, self.problem.families
        left, right = (factor.astype(data.dtype) for factor in inputs)
        exposures = self.problem.exposures.astype(data.dtype)
        losses, by_row, by_feature = zip(*data.map(_loss_pass, [left, exposures], right, family), strict=True)
        outputs[0][0] = np.asarray(sum(losses))
        outputs[1][0] = np.vstack(by_row, dtype=float)
        outputs[2][0] = sum(by_feature[1:], by_feature[0]).astype(float)

    def grad(self, inputs: list[Tensor], gradients: list[Tensor]) -> list[Tensor]:
        _, by_row, by_feature = self(*inputs)
        return [gradients[0] * by_row, gradients[0] * by_feature]


def _loss_pass(
    panel: Panel, blocks: Any, left: Array, exposures: Array, right: Array, family: Family
) -> tuple[float, Array, Array]:
    total, by_row, by_feature = 0.0, np.empty_like(left), np.zeros_like(right)
    with np.errstate(over="ignore", invalid="ignore"):
        for rows, ((values, weights),) in panel.chunks(blocks):
            theta = left[rows] @ right.T
            if family.takes_size_factors:
                theta += exposures[rows]
            loss, gradient = family.total_and_gradient(values, theta, weights)
            total += loss
            by_row[rows] = gradient @ right
            by_feature += gradient.T @ left[rows]
    return total, by_row, by_feature
