"""Which examples get the next restarts, and when the search stops.

Examples are sorted into classes by the signs that their incumbent is no global minimum. The search measures how often
a restart improves an example of each class. An example gets restarts in proportion to that chance, and none once it is
negligible. So the set itself shows which loss is only noise, and whether its residuals' correlation means anything.
"""

import numpy as np

from methods.auto.incumbents import Incumbents
from methods.descent.hessians import dot
from methods.descent.scaled_task import ScaledTask
from methods.machinery.meter import to_numpy

NEGLIGIBLE_CHANCE = 1e-3
"""An example gets no more restarts once the chance that one improves it is below this."""
SCORE_EDGES = (2.5, 4, 6, 10)
"""These values of `_outlier_scores` separate the classes of losses."""
MIN_UNEXPLAINED = 0.03
"""A fit explains little only if its loss is over this share of the loss of the best constant."""
BOX_PIERCE_CRITICAL_VALUE = 11.3
"""This is the 99th percentile of chi-squared with three degrees of freedom, which white noise rarely exceeds."""
CONFIRMATIONS = 3
"""An incumbent counts as confirmed once this many descents from far away have ended at its loss."""
RESTARTS_TO_CONFIRM = 8
"""In an easy set, this many restarts give an example at least one confirmation, or they all end at its loss."""
PRIOR_SUCCESSES, SUSPECT_PRIOR_SUCCESSES = 0.3, 1.5
"""A class starts with this many imaginary successes: more if its losses are outliers or its residuals correlated."""
MEMORY = 200
"""A class's recent rate of success covers about this many restarts."""
LONG_RUN_WEIGHT = 0.02
"""This share of a class's overall rate is added, so that a run of failures does not end the search on a hard set."""
FULL_GAIN = 0.15
"""A restart that lowers the loss by this share is a full success. A smaller gain counts with its square."""
POWER = 1.5
"""An example's share of the restarts is in proportion to this power of its chance."""
PROMISING_CHANCE = 0.02
"""An example with a higher chance than this is probably unsolved."""

_SHAPE = (len(SCORE_EDGES) + 1, 2, 2, 2)
"""A class is a level of the loss and three flags: it explains little, its residual is correlated, it is confirmed."""


class Allocation:
    """Keeps each example's class and confirmations, and each class's record of restarts."""

    def __init__(self, scaled: ScaledTask, incumbents: Incumbents) -> None:
        task = scaled.task
        self._scaled, self._incumbents = scaled, incumbents
        self.is_started = np.zeros(task.n, bool)
        self._targets = to_numpy(task.target).reshape(task.n, -1)
        self._variation = self._targets.var(1) * self._targets.shape[1] / 2
        """This is the loss of the best constant."""
        self._noise_spread = (2 / self._targets.shape[1]) ** 0.5
        """Noise alone spreads the losses by about this share of their size."""
        self._was_improved, self._was_missed = np.zeros((2, task.n), bool)
        """These flag the examples of which a restart has ended below the incumbent, and anywhere but at it."""
        self._confirmations, self._credit = np.zeros(task.n), scaled.rng.random(task.n)
        self._is_correlated, self._tested_loss = np.zeros(task.n, bool), np.full(task.n, np.inf)
        self._classes, self._restarts = np.zeros((2, task.n), int)
        self.has_met_difficulty = False
        """Whether a restart has found a better minimum, or an example's restarts have failed to confirm its own."""
        self._recent, self._overall = np.zeros((2, 2, np.prod(_SHAPE)))
        """Each holds the successes and the restarts of every class."""

    def chances(self) -> np.ndarray:
        """Estimate for each example the chance that a restart improves it. It is zero if the example is finished."""
        incumbents, (index,) = self._incumbents, np.nonzero(self.is_started)
        loss, is_exact, confirmations = incumbents.loss[index], incumbents.is_exact[index], self._confirmations[index]
        self._test_residuals(index[~is_exact])
        level = np.digitize(_outlier_scores(loss, 0.7 * self._noise_spread * np.abs(loss).min()), SCORE_EDGES)
        # A faint curve has a low loss even in a wrong minimum, so the loss is also compared with the curve's size.
        unexplained = np.abs(loss) / self._variation[index]
        explains_little = (_outlier_scores(np.log(unexplained), 0.2) > SCORE_EDGES[2]) & (unexplained > MIN_UNEXPLAINED)
        signs = level, explains_little, self._is_correlated[index], confirmations >= CONFIRMATIONS
        classes = self._classes[index] = np.ravel_multi_index(signs, _SHAPE)

        is_suspect = (level == len(SCORE_EDGES)) | explains_little | self._is_correlated[index]
        # A wrong minimum may have a wide basin, so confirmations count for less where there are signs against them.
        prior = PRIOR_SUCCESSES * 0.2**confirmations
        prior[is_suspect] = SUSPECT_PRIOR_SUCCESSES / (1 + confirmations[is_suspect]) ** 2
        (recent_successes, recent), (successes, restarts) = self._recent[:, classes], self._overall[:, classes]
        if not self._was_improved.any():  # until one succeeds, every restart speaks for the examples that look solved
            restarts = np.where(is_suspect, restarts, self._restarts.sum())
        chance = recent_successes / (recent + 3) + (LONG_RUN_WEIGHT * successes + prior) / (restarts + 3)
        if is_exact.mean() >= 0.1:  # the data are free of noise, so only an exact fit is the global minimum
            chance = np.maximum(chance, NEGLIGIBLE_CHANCE)
        chances = np.zeros(len(self.is_started))
        chances[index] = np.where(is_exact | (chance < NEGLIGIBLE_CHANCE), 0, np.minimum(chance, 1))
        return chances

    def unsolved_share(self) -> float:
        """Return the share of examples that are unconfirmed, and likely to be improved or improved to a high loss."""
        if self.looks_easy():
            return 0.0
        loss, chances = self._incumbents.loss, self.chances()
        is_high = loss - loss.min() > SCORE_EDGES[2] * self._noise_spread * np.abs(loss.min())
        is_open = (chances > PROMISING_CHANCE) | ((chances > 0) & self._was_improved & is_high)
        return float((is_open & (self._confirmations < 2)).sum() / self.is_started.sum())

    def looks_easy(self) -> bool:
        """Tell whether no restart has found a better minimum, and most examples have one that agrees and fit well."""
        is_settled = (self._confirmations > 0) & ~self._is_correlated
        return not self.has_met_difficulty and bool(is_settled.sum() > self.is_started.sum() / 2)

    def choose(self, chances: np.ndarray, count: int, most_each: int) -> np.ndarray:
        """Return the examples of about `count` restarts. Fractions of a restart are carried over to later rounds."""
        weights = chances**POWER
        self._credit += np.minimum(count * weights / weights.sum(), most_each)
        whole = np.where(chances > 0, np.floor(self._credit), 0).clip(0).astype(int)
        whole[weights.argmax()] += not whole.any()
        self._credit -= whole
        return np.repeat(np.arange(len(whole)), whole)

    def record(self, index: np.ndarray, gain: np.ndarray, confirmation: np.ndarray) -> None:
        """Count restarts, with the shares by which they lowered the loss and the extent to which they confirm it."""
        success = np.where(gain > 0, np.clip((gain / FULL_GAIN) ** 2, 0.02, 1), 0)
        counts = [np.bincount(self._classes[index], weights, self._recent.shape[1]) for weights in (success, None)]
        self._recent = self._recent * np.exp(-counts[1] / MEMORY) + counts
        self._overall += counts
        self._confirmations[index[gain > 0]], self._was_improved[index[gain > 0]] = 0, True
        np.add.at(self._confirmations, index, confirmation)
        np.add.at(self._restarts, index, 1)
        self._was_missed[index[confirmation == 0]] = True
        is_unconfirmed = (self._restarts[index] >= RESTARTS_TO_CONFIRM) & (self._confirmations[index] < 1)
        self.has_met_difficulty |= bool(gain.any() or (is_unconfirmed & self._was_missed[index]).any())

    def _test_residuals(self, index: np.ndarray) -> None:
        """Test for autocorrelation the residuals of those incumbents whose loss has fallen since their last test."""
        loss = self._incumbents.loss
        index = index[loss[index] < 0.99 * self._tested_loss[index]]
        if self._scaled.task.least_squares:
            for rows in np.split(index, range(4096, len(index), 4096)) if len(index) else ():
                residuals = self._scaled.outputs(self._incumbents.u[rows], rows) - self._targets[rows]
                self._is_correlated[rows] = _box_pierce(residuals) > BOX_PIERCE_CRITICAL_VALUE
        self._tested_loss[index] = loss[index]


def _outlier_scores(values: np.ndarray, min_spread: float) -> np.ndarray:
    """Measure how far each value lies above the lowest ones, in units of their spread. Most may be outliers."""
    low, typical = np.quantile(np.nan_to_num(values), [0.1, 0.3], method="lower")
    return np.nan_to_num((values - low) / max(typical - low, min_spread), nan=0)


def _box_pierce(series: np.ndarray) -> np.ndarray:
    """Return each row's portmanteau statistic (Box and Pierce, 1970) over the first three lags."""
    series = series - series.mean(1, keepdims=True)
    products = [dot(series[:, lag:], series[:, :-lag]) for lag in (1, 2, 3)]
    return series.shape[1] * np.square(products / dot(series, series)).sum(0)
