"""Simulators, metrics and the comparison of methods."""

from collections.abc import Callable

from heterofuse.studies.simulate import Simulation, simulate_pesca

SIMULATORS: dict[str, Callable[..., Simulation]] = {"pesca": simulate_pesca}
