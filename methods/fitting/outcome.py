"""What a fit found, as plain arrays. Those of several parts of a set can be put together."""

from dataclasses import dataclass, fields

import numpy as np

from methods.fitting.residual_tests import ResidualStatistics
from methods.fitting.verdicts import OUT_OF_CALLS, is_success


@dataclass
class Outcome:
    """Each array has a row for each example."""

    x: np.ndarray
    loss: np.ndarray
    status: np.ndarray
    confirmed: np.ndarray
    refuted: np.ndarray
    """It flags the minima beside which a lower one was found."""
    too_noisy: np.ndarray
    beyond_float32: np.ndarray
    """It flags the answers that float32 cannot hold to within their standard errors."""
    statistics: np.ndarray
    """These are the fields of `ResidualStatistics`, along the second axis."""
    covariance: np.ndarray | None = None
    calls: int = 0
    failures: int = 0
    """This counts the points at which the model raised an error."""
    first_failure: str = ""

    @classmethod
    def unfitted(cls, start: np.ndarray, n: int) -> "Outcome":
        return cls(
            x=np.broadcast_to(start, (n, start.shape[1])).copy(),
            loss=np.full(n, np.inf),
            status=np.full(n, OUT_OF_CALLS),
            confirmed=np.zeros(n, bool),
            refuted=np.zeros(n, bool),
            too_noisy=np.zeros(n, bool),
            beyond_float32=np.zeros(n, bool),
            statistics=np.full((n, len(ResidualStatistics._fields)), np.nan),
        )

    @property
    def success(self) -> np.ndarray:
        return is_success(self.status)

    def add(self, rows: np.ndarray, part: "Outcome") -> None:
        """Fill in these examples, and add up the counts."""
        for field in fields(self):
            own, new = getattr(self, field.name), getattr(part, field.name)
            if isinstance(own, np.ndarray) and new is not None:
                own[rows] = new
        self.calls, self.failures = self.calls + part.calls, self.failures + part.failures
        self.first_failure = self.first_failure or part.first_failure
