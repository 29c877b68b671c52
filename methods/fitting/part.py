"""One batch of examples, from its data to its outcome: the fit, then the evidence for its minima."""

import math
from dataclasses import dataclass, replace

import numpy as np

from methods.base import Method
from methods.fitting.agreement import compare_with_descents
from methods.fitting.bounds import Box
from methods.fitting.conventions import quiet_numpy
from methods.fitting.covariance import covariance_of, linearise_remaining
from methods.fitting.data import Data, norms_of
from methods.fitting.fit import Fit
from methods.fitting.model import Model
from methods.fitting.outcome import Outcome
from methods.fitting.residual_tests import is_only_noise, noise_is_known, residual_statistics
from methods.fitting.shared import SharedFit


@dataclass(frozen=True)
class Part:
    """Some examples, with all that fitting them needs besides the model and the method. It can be pickled."""

    data: Data
    box: Box
    seed: int
    calls: float
    """These are the most calls for all its examples together."""
    is_whole: bool
    """This tells whether these are all examples. Otherwise their residuals are judged again with those of the rest."""
    absolute_sigma: bool
    shared: np.ndarray
    errors_in_budget: bool
    """This tells whether Jacobians that only the standard errors need are counted as calls."""


class PartFit:
    def __init__(self, model: Model, method: Method, part: Part) -> None:
        self.part, self.model = part, replace(model, calls=0, failures=0, first_failure="")
        self.fit: Fit | SharedFit
        if len(part.shared):
            self.fit = SharedFit(self.model, part.data, part.box, method, part.calls, part.shared)
        else:
            self.fit = Fit(self.model, part.data, part.box, method, part.calls)
        self._found = Outcome.unfitted(self.fit.x, len(part.data))

    def run(self) -> None:
        with quiet_numpy():
            self.fit.run(self.part.seed)
            if self.part.errors_in_budget:
                linearise_remaining(self.fit, self.part.calls)
            self._confirm()
            if self.part.data.storage_eps or self.model.eps > np.finfo(float).eps:
                self._found.beyond_float32 = self._is_beyond_float32()

    def outcome(self, with_covariance: bool = False) -> Outcome:
        """Return what has been found so far."""
        fit, model = self.fit, self.model
        found = replace(self._found, x=fit.x, loss=fit.loss, status=fit.status, too_noisy=fit.too_noisy & ~fit.success)
        found.calls, found.failures, found.first_failure = model.calls, model.failures, model.first_failure
        found.covariance = self.covariance() if with_covariance else None
        return found

    def covariance(self) -> np.ndarray:
        with quiet_numpy():
            if not self.part.errors_in_budget:
                linearise_remaining(self.fit, math.inf)
            return self._covariance_of(np.arange(len(self.fit.x)))

    def _covariance_of(self, rows: np.ndarray) -> np.ndarray:
        if isinstance(self.fit, SharedFit):
            return self.fit.covariance(self.part.absolute_sigma)[rows]
        return covariance_of(self.fit, rows, self.part.absolute_sigma)

    def _confirm(self) -> None:
        fit, found, data = self.fit, self._found, self.fit.data
        statistics = residual_statistics(fit)
        # Data that were rounded for storage can be fitted no more exactly than that.
        exact = fit.exact | ((np.sqrt(2 * fit.loss) <= data.storage_eps * data.norms) & (fit.model.loss is None))
        exact |= ~(fit.box.width > 0).any(1)
        only_noise = fit.success & is_only_noise(statistics, noise_is_known(data.loss, self.part.absolute_sigma))
        found.statistics, found.confirmed = np.stack(statistics, 1), fit.success & exact
        separate = fit.local if isinstance(fit, SharedFit) else fit
        assert separate is not None
        separate.last_call, undecided = fit.last_call, fit.success & ~exact & ~only_noise
        has_no_choice = ~(separate.box.width > 0).any(1)
        agree, found.refuted = compare_with_descents(
            separate, np.flatnonzero(undecided & ~has_no_choice), self.part.seed
        )
        found.confirmed |= agree | (undecided & has_no_choice) | (only_noise & self.part.is_whole)
        if isinstance(fit, SharedFit) and not (fit.candidates_agree or (exact | only_noise).mean() >= 0.5):
            # Without evidence for the shared values, there is none for any example.
            found.confirmed[:], found.statistics[:] = False, np.nan

    def _is_beyond_float32(self) -> np.ndarray:
        fit, linear = self.fit, self.fit.linear
        rounding = np.spacing(np.abs(fit.x).astype(np.float32)).astype(float) / 2
        effects = rounding * linear.column_norms
        # Rounding x matters only if it changes the output more than rounding the output does, and more than noise.
        deviations = linear.residual_norms / np.sqrt(fit.data.samples)
        is_visible = norms_of(effects) > np.maximum(8 * np.finfo(np.float32).eps * fit.data.norms, deviations / 10)
        rows, beyond = np.flatnonzero(fit.success & np.isfinite(linear.loss) & is_visible), np.zeros(len(fit.x), bool)
        if len(rows):
            stderr = np.sqrt(self._covariance_of(rows).diagonal(0, 1, 2))
            beyond[rows] = ((rounding[rows] > stderr) & (effects[rows] > 0)).any(1)
        return beyond
