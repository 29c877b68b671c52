"""The error for results that cannot be used."""


class ResultsError(ValueError):
    """Results that cannot be read, compared or joined. The message names the cause."""
