"""The errors and warnings that heterofuse raises."""

import sys
import warnings


class DataError(ValueError):
    """Input that cannot be used. The message names the place and the remedy."""


class HeterofuseWarning(UserWarning):
    """Base class of every warning from heterofuse."""


class DataWarning(HeterofuseWarning):
    """Part of the input was set aside or was read in a way worth checking."""


class FitWarning(HeterofuseWarning):
    """The fit did not converge, used every component allowed, or is diverging."""


class SamplingWarning(HeterofuseWarning):
    """The posterior draws fail a diagnostic."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's own line however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("heterofuse.", "sklearn.utils.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)
