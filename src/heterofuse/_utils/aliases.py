"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A NumPy array or a PyTensor variable: formulas are written once and evaluated with either.
Tensor: TypeAlias = Any
