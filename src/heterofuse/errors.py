"""The errors and warnings that heterofuse raises."""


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
