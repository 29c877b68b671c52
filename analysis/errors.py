"""The error for results that cannot be used."""


class ResultsError(ValueError):
    """Raised when results cannot be read, compared or joined, or when an argument of a statistic is invalid.

    The message names the cause.
    """
