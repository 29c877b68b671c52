"""A joint fit, in which some parameters have one value for all examples. The others are called local.

For given shared values, the examples are independent fits. So the local parameters are eliminated, and Gauss-Newton
steps in the shared ones minimise the profile loss. Their matrix is the Schur complement of the stacked problem, which
takes time and memory in proportion to the number of examples.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from methods.base import Method
from methods.fitting.bounds import Box, rounded
from methods.fitting.covariance import residual_variance, scaled_covariance
from methods.fitting.data import Data, norms_of
from methods.fitting.fit import Fit, descent
from methods.fitting.linearisation import RANK_THRESHOLD, Linearisation
from methods.fitting.model import Model
from methods.fitting.state import FitState
from methods.fitting.verdicts import (
    AT_BOUND,
    NEGLIGIBLE_STEP,
    OUT_OF_CALLS,
    STUCK,
    active_bounds,
    resolution_of,
)

PILOT_SIZE = 32
"""The first shared values are chosen on a sample of this many examples."""
QUANTILES = (0.25, 0.75, 0, 1)
"""Besides their median and the start, the shared values at these quantiles of the separate fits are tried."""
MAX_SEARCHES = 3
"""The method searches the local parameters at most this many times, each followed by a joint descent."""
MAX_STEPS, MAX_BACKTRACKS = 50, 6


class Elimination(NamedTuple):
    """The joint linearisation of n examples with s shared parameters, after the local ones have been eliminated."""

    r: np.ndarray
    """R, (s, s), is the triangular factor of the Schur complement. Its columns are in units of `scales`."""
    qt_residual: np.ndarray
    scales: np.ndarray
    """These are the norms of the shared columns of the stacked Jacobian, (s,)."""
    errors: np.ndarray
    """These are the relative errors of those columns."""
    coupling: np.ndarray
    """This is the part of each example's shared columns that its local ones can imitate, (n, d, s)."""
    sensitivity: np.ndarray
    """These are the derivatives of each example's best parameters by the shared ones, (n, d, s)."""

    @property
    def gradient(self) -> np.ndarray:
        return self.r.T @ self.qt_residual


class SharedFit(FitState):
    """`shared` lists the shared parameters. `local` is the fit of the others at the present shared values."""

    def __init__(
        self, model: Model, data: Data, box: Box, method: Method, last_call: float, shared: np.ndarray
    ) -> None:
        super().__init__(model, data, box, last_call)
        self.method, self.shared = method, shared
        self._is_local = ~np.isin(np.arange(self.x.shape[1]), shared)
        self.local: Fit | None = None
        self.candidates_agree = False
        """This tells whether joint descents from different shared values ended at the lowest loss of the sample."""
        self._running: Fit | None = None
        self._resolution = np.zeros((2, len(self.x)))
        """For each example, these are the changes in the residual and in the loss that the model's noise hides."""

    def run(self, seed: int) -> None:
        """Fit and judge. If this is interrupted, the state holds the best complete set of shared values so far."""
        self._fit_locals(self.method, self.box, self._first_values(seed), seed, share=0.5, adopt=True)
        if ((self.x < self.box.low) | (self.x > self.box.high)).any():  # the joint descent keeps to the bounds
            self._fit_locals(descent(), self._box_at(self.x), self._values, seed, share=0.5, adopt=True)
        for search in range(1, MAX_SEARCHES + 1):
            loss = self._total()
            failure = self.descend()
            # Shared values that have moved far may have changed which local minima are the lowest.
            has_moved = self._total() < 0.98 * loss and self._has_locals
            if not has_moved or failure == OUT_OF_CALLS or search == MAX_SEARCHES or not self._improve(seed + search):
                break
        self._judge_jointly(failure)

    def losses_so_far(self) -> np.ndarray:
        running = self._running
        return running.losses_so_far() if running else self.loss

    def descend(self) -> str | None:
        """Minimise the profile loss. Return None at a minimum, and otherwise the status of the failure."""
        curvature, previous = 1.0, None
        for _ in range(MAX_STEPS):
            joint = self._eliminate()
            if joint is None:
                return OUT_OF_CALLS if self.calls_left < 2 * self.x.size + len(self.x) else STUCK
            if previous is not None:
                # A secant corrects the curvature that Gauss-Newton misjudges for large residuals and robust losses.
                step, gradient = previous
                ratio = (
                    step @ (joint.gradient * joint.scales - gradient) / norms_of(joint.r @ (step * joint.scales)) ** 2
                )
                curvature = float(np.clip(ratio, 0.1, 10)) if ratio > 0 else 1.0
            step, reduction = self._shared_step(joint, curvature)
            tolerance, noise = self._tolerances()
            if reduction <= tolerance / 100 + noise:
                return None
            taken = self._line_search(joint, step)
            if taken is None:
                failure = OUT_OF_CALLS if self.calls_left < 10 * self.x.size else STUCK
                return None if reduction <= tolerance + 4 * noise else failure
            previous = taken, joint.gradient * joint.scales
        return None if reduction <= tolerance + 4 * noise else STUCK

    def covariance(self, absolute_sigma: bool) -> np.ndarray:
        """Return each example's block (n, d, d) of the stacked problem's covariance."""
        (n, d), linear, rows = self.x.shape, self.linear, np.isfinite(self.loss)
        free = np.broadcast_to(self.box.width > 0, (n, d))
        if np.isnan(linear.loss[rows]).any() or not rows.any():
            return np.full((n, d, d), np.nan)
        joint = _eliminated(linear, self.shared, (linear.column_norms > 0) & self._is_local)
        # Each example's own equations, and those that all examples leave for the shared values, hold all that is known.
        stacked = np.zeros((n, d + len(self.shared), d))
        stacked[:, :d] = linear.r
        stacked[:, :d, self.shared], stacked[:, d:, self.shared] = joint.coupling, joint.r
        norms, errors = linear.column_norms.copy(), linear.column_errors.copy()
        norms[:, self.shared], errors[:, self.shared] = joint.scales, joint.errors
        own = linear._replace(r=np.asarray(np.linalg.qr(stacked, mode="r")), column_norms=norms, column_errors=errors)
        return scaled_covariance(own, np.where(rows, self._variance(absolute_sigma), np.inf), free)

    @property
    def _has_locals(self) -> bool:
        return bool(((self.box.width > 0) & self._is_local).any())

    @property
    def _values(self) -> np.ndarray:
        return self.x[0, self.shared]

    def _total(self) -> float:
        return self.loss[np.isfinite(self.loss)].sum()

    def _box_at(self, x: np.ndarray) -> Box:
        return Box(self.box.low, self.box.high, x.clip(self.box.low, self.box.high), start_given=True)

    def _improve(self, seed: int) -> bool:
        """Search the local parameters again, and tell whether an example has reached a lower minimum."""
        found = self._fit_locals(self.method, self._box_at(self.x), self._values, seed, share=0.5)
        better = (found.loss < (1 - 1e-6) * self.loss - self._loss_noise()) & ~self.exact
        if not better.any():
            return False
        box = self._box_at(np.where(better[:, None], found.x, self.x))
        found = self._fit_locals(descent(), box, self._values, seed, share=0.5)
        if not found.loss[np.isfinite(self.loss)].sum() <= self._total():
            return False
        self._adopt(found)
        return True

    def _first_values(self, seed: int) -> np.ndarray:
        """Fit a sample's examples separately, descend jointly from several of their values, and return the best."""
        n, start = len(self.x), np.median(self.box.start[:, self.shared], 0)
        sample = np.sort(np.random.default_rng(seed % 2**64).permutation(n)[:PILOT_SIZE])
        data, box = self.data.rows(sample), self.box.rows(sample)
        last_call = self.model.calls + self.calls_left * min(0.5, 20 * len(sample) / n)
        separate = Fit(self.model, data, box, self.method, (self.model.calls + last_call) / 2)
        separate.run(seed)
        fitted = separate.x[np.isfinite(separate.loss)][:, self.shared]
        candidates = [start]
        if len(fitted):
            spread = fitted[np.argsort(fitted[:, 0])][(np.array(QUANTILES) * (len(fitted) - 1)).round().astype(int)]
            candidates = [np.median(fitted, 0), start, *spread]
        ends = []
        for values in dict.fromkeys(map(tuple, candidates)):
            pilot = SharedFit(self.model, data, box, self.method, last_call, self.shared)
            # Local values that were fitted with other shared ones may be a worse start than the user's.
            own, given = (pilot._fit_locals(descent(), each, values, seed) for each in (pilot._box_at(separate.x), box))
            if (given.loss < own.loss).any():
                x = np.where((given.loss < 0.999 * own.loss)[:, None], given.x, own.x)
                own = pilot._fit_locals(descent(), pilot._box_at(x), values, seed)
            pilot._adopt(own)
            is_minimum = pilot.descend() is None
            ends.append((np.isinf(pilot.loss).sum(), pilot._total(), is_minimum, pilot._values))
            fewest, lowest = min(end[:2] for end in ends)
            level = lowest * (1 + 1e-5) + norms_of(pilot._loss_noise())
            best = [end for end in ends if end[0] == fewest and end[1] <= level]
            if len(best) == len(ends) == 3:
                break
        self.candidates_agree = sum(end[2] for end in best) >= 2
        return best[0][3]

    def _fit_locals(
        self, method: Method, box: Box, values: Any, seed: int, share: float = 1.0, adopt: bool = False
    ) -> Fit:
        """Fit the local parameters at these shared values. With `adopt`, even an interrupted fit becomes the state."""
        low, high, start = box.low.copy(), box.high.copy(), box.start.copy()
        low[:, self.shared] = high[:, self.shared] = start[:, self.shared] = values
        last_call = self.model.calls + share * self.calls_left
        fit = self._running = Fit(self.model, self.data, Box(low, high, start, box.start_given), method, last_call)
        fit.model_noise[:] = self.model_noise
        try:
            fit.run(seed)
        finally:
            self._running = None
            if adopt:
                self._adopt(fit)
        return fit

    def _adopt(self, local: Fit) -> None:
        self.move(np.arange(len(self.x)), local.x, local.loss)
        self.local, self.model_noise, self.too_noisy, self.exact = (
            local,
            local.model_noise,
            local.too_noisy,
            local.exact,
        )

    def _eliminate(self) -> Elimination | None:
        """Linearise every example in all its parameters. Return None if the calls run out, or if none is finite."""
        rows, movable = np.flatnonzero(np.isfinite(self.loss)), np.zeros(self.x.shape, bool)
        self.linear = Linearisation.empty(*self.x.shape)
        self._resolution = np.zeros((2, len(self.x)))
        for block, near in self.blocks(rows, self.last_call):
            linear = self.linearise(block, near)
            resolution = resolution_of(near, linear)
            movable[block] = (linear.column_norms > 0) & ~active_bounds(near, linear, resolution.negligible)
            self._resolution[:, block] = np.nan_to_num([resolution.residual, resolution.loss], posinf=0)
        if not len(rows) or np.isnan(self.linear.loss[rows]).any():
            return None
        return _eliminated(self.linear, self.shared, movable & self._is_local)

    def _loss_noise(self) -> np.ndarray:
        return self._resolution[1]

    def _variance(self, absolute_sigma: bool) -> float:
        """Return the variance factor of the stacked problem."""
        rows, free = np.isfinite(self.loss), np.broadcast_to(self.box.width > 0, self.x.shape)
        parameters = free[rows][:, self._is_local].sum() + free[0, self.shared].sum()
        totals = (part[rows].sum(0, keepdims=True) for part in (self.loss, self.linear.moments, self.data.samples))
        return residual_variance(self.data.loss, *totals, parameters, absolute_sigma)[0]  # type: ignore[call-arg]

    def _tolerances(self) -> tuple[float, float]:
        """Return the reductions of the total loss that are negligible, by statistics and by the model's noise."""
        rows = np.isfinite(self.loss)
        variance = min(self._variance(False), 2 * self._total() / self.data.samples[rows].sum())
        return NEGLIGIBLE_STEP**2 * variance / 2, (self._resolution[0, rows] ** 2).mean() / 2

    def _shared_step(self, joint: Elimination, curvature: float) -> tuple[np.ndarray, float]:
        """Return the bounded Gauss-Newton step, and the reduction that it predicts."""
        left, singular, right = np.linalg.svd(joint.r / joint.errors)
        determined = singular >= RANK_THRESHOLD
        matrix = (singular * determined)[:, None] * right * joint.errors * math.sqrt(curvature)
        residual = left.T @ joint.qt_residual * determined / math.sqrt(curvature)
        values, free = self._values, joint.scales > 0
        room = [((end[0, self.shared] - values) * joint.scales)[free] for end in (self.box.low, self.box.high)]
        step, size = np.zeros(len(values)), norms_of(residual)
        if size > 0:  # SciPy's tolerances are absolute
            step[free] = size * lsq_linear(matrix[:, free], -residual / size, np.divide(room, size), method="bvls").x
        change = matrix @ step
        return step / np.where(free, joint.scales, 1), -change @ (residual + change / 2)

    def _line_search(self, joint: Elimination, step: np.ndarray) -> np.ndarray | None:
        """Take the step, or a fraction of it that lowers the loss, and return what was taken."""
        rows = np.isfinite(self.loss)
        allowed = self._total() + norms_of(self._loss_noise())
        for _ in range(MAX_BACKTRACKS):
            values = self._values + step
            values = rounded(values.clip(self.box.low[0, self.shared], self.box.high[0, self.shared]), self.model.dtype)
            if (values == self._values).all():
                break
            trial = self._fit_locals(descent(), self._box_at(self.x + joint.sensitivity @ step), values, 0)
            if (trial.loss > self.loss).any() and trial.loss[rows].sum() > allowed and self._has_locals:
                # The prediction may have thrown a few examples into another minimum.
                again = self._fit_locals(descent(), self._box_at(self.x), values, 0)
                trial = again if again.loss[rows].sum() < trial.loss[rows].sum() else trial
            if trial.loss[rows].sum() <= allowed:
                self._adopt(trial)
                return step
            step = step / 4
        return None

    def _judge_jointly(self, failure: str | None) -> None:
        """An example succeeds if its local parameters and the shared ones are both at a minimum."""
        assert self.local is not None
        values, low, high = (part[0, self.shared] for part in (self.x, self.box.low, self.box.high))
        has_no_slope = (high > low) & ~self.linear.column_norms[:, self.shared].any(0)
        if failure is None and has_no_slope.any():
            # The verdict on single examples tells a parameter that the model ignores from one on a plateau.
            rows = np.flatnonzero(np.isfinite(self.loss))[:PILOT_SIZE]
            fixed = ~np.isin(np.arange(self.x.shape[1]), self.shared[has_no_slope]) & ~self._is_local
            box = self._box_at(self.x).rows(rows)
            box = replace(box, low=np.where(fixed, box.start, box.low), high=np.where(fixed, box.start, box.high))
            single = FitState(self.model, self.data.rows(rows), box, self.last_call)
            single.judge(single.evaluate(np.arange(len(rows))), STUCK)
            failure = None if single.success.mean() > 0.5 else STUCK
        on_bound = ((high > low) & ((values <= low) | (values >= high))).any()
        self.status = self.local.status.copy()
        if failure or on_bound:
            self.status[self.local.success] = failure or AT_BOUND


def _eliminated(linear: Linearisation, shared: np.ndarray, local: np.ndarray) -> Elimination:
    """Project the flagged local columns (n, d) out of the shared columns and the residuals, and stack the rest."""
    norms = linear.column_norms[:, shared]
    scales = norms_of(norms.T)
    weights = norms / np.where(scales > 0, scales, 1)
    errors = np.where(scales > 0, norms_of((weights * linear.column_errors[:, shared]).T), 1)
    columns = np.concatenate([linear.r[:, :, shared] * weights[:, None], linear.qt_residual[:, :, None]], 2)

    left, singular, right = linear.svd(local)
    determined = singular >= RANK_THRESHOLD
    components = left.swapaxes(1, 2) @ columns * determined[:, :, None]
    coupling = left @ components
    sensitivity = -right.swapaxes(1, 2) @ (components[:, :, :-1] / np.maximum(singular, RANK_THRESHOLD)[:, :, None])
    sensitivity *= (local / np.where(local, linear.column_norms * linear.column_errors, 1))[:, :, None] * scales
    r = np.asarray(np.linalg.qr((columns - coupling).reshape(-1, len(shared) + 1), mode="r"))[: len(shared)]
    return Elimination(r[:, :-1], r[:, -1], scales, errors, coupling[:, :, :-1], sensitivity)


def shared_of(shared: Sequence[int] | None, box: Box) -> tuple[np.ndarray, Box]:
    """Check this argument of `solve`. Return its indices, and the box with one range for each shared parameter."""
    d = box.low.shape[1]
    indices = np.atleast_1d(() if shared is None else shared)
    if not indices.size:
        return np.zeros(0, int), box
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not ((-d <= indices) & (indices < d)).all():
        raise ValueError(f"shared must list parameters by their positions, from 0 to {d - 1}, not {shared!r}")
    indices, low, high = np.unique(indices.astype(int) % d), box.low.copy(), box.high.copy()
    low[:, indices], high[:, indices] = low[:, indices].max(0), high[:, indices].min(0)
    if (empty := (low > high).any(0)).any():
        raise ValueError(f"parameter {empty.argmax()} is shared, but no value lies within the bounds of all examples")
    start = box.start.copy()
    start[:, indices] = np.median(start[:, indices], 0).clip(low[0, indices], high[0, indices])
    return indices, replace(box, low=low, high=high, start=start)
