"""Simulators, metrics and the comparison of methods."""

from collections.abc import Callable

from heterofuse.studies.simulate import Simulation, simulate_pesca
from heterofuse.studies.simulate_binary import simulate_groups, simulate_gsca, simulate_logistic_pca

SIMULATORS: dict[str, Callable[..., Simulation]] = {
    "pesca": simulate_pesca,
    "gsca": simulate_gsca,
    "logistic_pca": simulate_logistic_pca,
    "groups": simulate_groups,
}
