"""A log of when each example's best loss fell, and to what. The anytime profiles are computed from it."""

from dataclasses import dataclass, field

import numpy as np

_MAX_ENTRIES = 2**22


@dataclass
class Improvements:
    reference: np.ndarray
    """The loss that counts as solved for each example, or NaN."""
    atol: float
    rtol: float
    _log: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)
    _logged: int = 0

    def note(self, examples: np.ndarray, calls: np.ndarray, losses: np.ndarray) -> None:
        self._log.append((examples, calls, losses))
        self._logged += len(examples)
        if self._logged > _MAX_ENTRIES:
            self._log, self._logged = [self._compressed()], 0

    def by_example(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return two arrays for each example: the cell's call count at each improvement, and the new loss."""
        examples, calls, losses = self._compressed()
        boundaries = np.searchsorted(examples, np.arange(1, len(self.reference)))
        return np.split(calls, boundaries), np.split(losses, boundaries)

    def _compressed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the entries that matter, as (examples, calls, losses), sorted by example.

        These are the first loss in each decade above the final one, the first that ties with the reference, the first
        that ties with the final one, and the final one.
        """
        nothing = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        examples, calls, losses = map(np.concatenate, zip(nothing, *self._log, strict=True))
        order = np.argsort(examples, kind="stable")
        examples, calls, losses = examples[order], calls[order], losses[order]
        is_first, is_last = np.diff(examples, prepend=-1) != 0, np.diff(examples, append=-1) != 0
        final = losses[is_last][np.cumsum(is_first) - 1]

        def excess(goal: np.ndarray) -> np.ndarray:
            return (losses - goal) / (self.atol + self.rtol * np.maximum(np.abs(losses), np.abs(goal)))

        with np.errstate(all="ignore"):
            decade = np.floor(np.log10(np.maximum(losses - final, 1e-3 * self.rtol * np.abs(final) + 1e-3 * self.atol)))
            ties = [~(excess(goal) > 1) for goal in (self.reference[examples], final)]
            exact = is_last | (np.diff(ties, prepend=False).any(0)) | (is_first & np.any(ties, 0))
            kept = exact | is_first | (np.diff(decade, prepend=np.nan) != 0)
        # The other losses decide no tie. Rounded to four digits, they compress to a quarter of the size.
        mantissa, exponent = np.frexp(losses)
        rounded = np.where(exact, losses, np.ldexp(np.ceil(mantissa * 2**13) / 2**13, exponent))
        return examples[kept], calls[kept], rounded[kept]
