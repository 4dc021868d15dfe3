"""The error that the mathematics raises for data it cannot use."""


class ReconError(ValueError):
    """The data cannot give a result. The message names the cause and the remedy."""
