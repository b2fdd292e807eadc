"""Data with a known truth."""

from collections.abc import Callable

from heterofuse.simulation.low_rank import simulate_groups, simulate_gsca, simulate_logistic_pca
from heterofuse.simulation.multiblock import Simulation, simulate_pesca

SIMULATORS: dict[str, Callable[..., Simulation]] = {
    "pesca": simulate_pesca,
    "gsca": simulate_gsca,
    "logistic_pca": simulate_logistic_pca,
    "groups": simulate_groups,
}
