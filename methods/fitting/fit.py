"""A fit from its start to its verdicts: search, judge, and search again where another posing may help."""

import math
from contextlib import nullcontext
from dataclasses import fields, replace

import numpy as np
import torch

from methods.base import Method
from methods.fitting.bounds import Box
from methods.fitting.data import Data
from methods.fitting.model import Model
from methods.fitting.posing import Posing, unit_of
from methods.fitting.probing import Linearization, Probe, linearize, probes
from methods.fitting.progress import showing_progress
from methods.fitting.verdicts import (
    AT_BOUND,
    CONVERGED,
    DIVERGED,
    MEANINGS,
    OUT_OF_CALLS,
    STUCK,
    is_exact,
    judge_any_loss,
    judge_least_squares,
)
from methods.fitting.windows import REACHES, Window, first_window, may_need_more, next_window
from methods.machinery.meter import to_numpy
from methods.machinery.stages import run_unmeasured
from methods.task import Task, meter_of


def confined(method: Method) -> Method:
    """The method with hard bounds, if it offers them."""
    offered = any(option.name == "confine" for option in fields(method))
    return replace(method, confine=True) if offered else method  # type: ignore[call-arg]


class Fit:
    """`x`, `loss` and `status` hold each example's best so far, in float64 NumPy."""

    def __init__(self, model: Model, data: Data, box: Box, method: Method, budget: int | None) -> None:
        self.model, self.method = model, method
        self.data, self.box = data.with_precision(model.dtype), box.with_precision(model.dtype)
        n, d = len(data), box.start.shape[1]
        self.last_call = math.inf if budget is None else budget * n
        self.x, self.loss = np.broadcast_to(self.box.start, (n, d)).copy(), np.full(n, np.inf)
        self.status = np.full(n, OUT_OF_CALLS)
        self.trained: tuple[Task, Posing] | None = None
        """The search that trained a network, if one did."""
        self._linear = Linearization.blank(n, d)
        self._degenerate = np.zeros(n, dtype=bool)

    @property
    def success(self) -> np.ndarray:
        return (self.status == CONVERGED) | (self.status == AT_BOUND)

    @np.errstate(all="ignore")
    def run(self, seed: int, progress: bool) -> None:
        rows = np.arange(len(self.data))
        sizes = self.data.norms / np.sqrt(np.maximum(self.data.samples, 1))
        unit = unit_of(np.median(sizes[sizes > 0], keepdims=True)) if sizes.any() else np.ones(1)
        if self.model.loss is not None:
            unit = np.minimum(unit, 1)  # such a loss need not grow with the data
        self._search(rows, first_window(self.box), unit, 0.5 if may_need_more(self.box) else 1, seed, progress)

        for attempt in range(len(REACHES)):
            rows = rows[(~self.success | (self._degenerate & (attempt == 0)))[rows] & (self.data.samples[rows] > 0)]
            if not len(rows) or self.trained:
                break
            own = unit
            if self.model.loss is None:
                own = unit_of(np.where(sizes[rows] > 0, sizes[rows], np.sqrt(self.loss[rows])))
            # The same search again would only fail again.
            worthwhile = np.isfinite(next_window(self.box.rows(rows), self.x[rows], attempt).knee).any(1)
            worthwhile |= (attempt == 0) & (np.abs(np.log2(own / unit)) > 6)
            worthwhile |= self._drops_its_gradient(rows)
            rows, own = rows[worthwhile], own[worthwhile] if len(own) == len(rows) else own
            if not len(rows):
                break
            before, share = self.loss[rows], 0.7 if attempt < len(REACHES) - 1 else 1
            self._search(rows, next_window(self.box.rows(rows), self.x[rows], attempt), own, share, seed, progress)
            rows = rows[(self.loss[rows] < before - 1e-6 * np.abs(self.loss[rows])) | (attempt == 0)]

    def _search(
        self, rows: np.ndarray, window: Window, unit: np.ndarray, share: float, seed: int, progress: bool
    ) -> None:
        """Run the method on these examples with a share of the calls left, and keep and judge what it improves."""
        model, data = self.model, self.data if len(rows) == len(self.data) else self.data.rows(rows)
        posing = Posing(model, data, window, unit, getattr(self.method, "confine", False))
        d, left = posing.dimensions, self.last_call - model.calls
        if d == 0:
            self._judge(self._score(rows), STUCK)
            return
        judging = (3 * d + 1 if model.loss is None else 8 * d) * len(rows)
        allowed = share * (left - judging if left >= 2 * judging else left)
        if math.isfinite(allowed):
            allowed = max(0, allowed // (1 if model.differentiable else 1 + d))

        task = posing.task(seed)
        with (
            showing_progress(self.method.name, task, unit**2) if progress else nullcontext(),
            torch.enable_grad(),
            task.limit(allowed),
        ):
            run_unmeasured(self.method, task)
        if task.network is not None:
            self.trained = task, posing
        allowance = min(allowed, (getattr(self.method, "calls", None) or math.inf) * len(rows))
        exhausted = task.calls >= 0.98 * allowance - d

        loss = meter_of(task).history.best_loss * unit**2
        better = loss < self.loss[rows]
        self.x[rows[better]], self.loss[rows[better]] = to_numpy(posing.physical(task.best_x))[better], loss[better]
        found = np.union1d(rows[better], self._score(rows[np.isinf(self.loss[rows])]))
        self._judge(found, OUT_OF_CALLS if exhausted else STUCK)

    def _score(self, rows: np.ndarray) -> np.ndarray:
        """Tell examples that diverge from those that were never simulated. Gives the ones that now have a loss."""
        for block, probe in probes(self.model, self.data, self.box, self.x, rows, self.last_call):
            loss = probe.losses(np.zeros_like(probe.x)[:, None], np.arange(len(block)))[:, 0]
            self.loss[block] = np.where(np.isfinite(loss), loss, np.inf)
            self.status[block[~probe.unpaid]] = DIVERGED
        return rows[np.isfinite(self.loss[rows])]

    def _judge(self, rows: np.ndarray, failure: str) -> None:
        self._linear.loss[rows], self._degenerate[rows] = np.nan, False
        on_bound = ((self.x <= self.box.low) | (self.x >= self.box.high)) & (self.box.width > 0)
        self.status[rows] = np.where(on_bound[rows].any(1), AT_BOUND, CONVERGED)
        if self.model.loss is None:
            rows = rows[~is_exact(self.data, self.loss, self.model.eps)[rows]]
        for block, probe in probes(self.model, self.data, self.box, self.x, rows, self.last_call):
            if self.model.loss is None:
                linear = linearize(probe)
                self._linear.put(block, linear)
                minimum, pinned, self._degenerate[block] = judge_least_squares(probe, linear)
                minimum = minimum & self._repeats(block)
            else:
                minimum, pinned, _ = judge_any_loss(probe, self.loss[block])
            self.status[block[pinned]] = AT_BOUND
            self.status[block[~minimum]] = failure
            self.status[block[probe.unpaid]] = OUT_OF_CALLS

    def _repeats(self, rows: np.ndarray) -> np.ndarray:
        """Whether the model gave the same loss again. One that is random, or mixes its rows, does not."""
        first, again = np.sqrt(2 * self.loss[rows]), np.sqrt(2 * self._linear.loss[rows])
        return np.abs(again - first) <= self.model.eps**0.4 * (first + self.data.norms[rows]) + 1e-3 * first

    def _drops_its_gradient(self, rows: np.ndarray) -> bool:
        """Turn to finite differences, if they show the model's own gradient to be wrong where it failed."""
        linear, model = self._linear, self.model
        rows = rows[np.isfinite(linear.loss[rows])][: min(16, model.chunk_size)]
        if not (model.differentiable and 0 < len(rows) <= self.last_call - model.calls):
            return False
        probe = Probe(model, self.data.rows(rows), self.box.rows(rows), self.x[rows], self.last_call)
        measured = np.einsum("kij,ki->kj", linear.factor[rows], linear.projection[rows])
        claimed = probe.gradients(np.arange(len(rows))) / linear.lengths[rows]
        doubt = np.abs(measured) / 2 + 10 * linear.errors[rows] * np.sqrt(2 * linear.loss[rows, None])
        model.differentiable = bool(((np.abs(claimed - measured) <= doubt) | (linear.lengths[rows] == 0)).all())
        return not model.differentiable

    @np.errstate(all="ignore")
    def covariance(self, absolute_sigma: bool, last_call: float = math.inf) -> np.ndarray:
        """(n, d, d), as curve_fit's. NaN where the loss is not least squares, or the calls do not reach."""
        n, d = self.x.shape
        if self.model.loss is not None:
            return np.full((n, d, d), np.nan)
        rows = np.flatnonzero(np.isnan(self._linear.loss) & np.isfinite(self.loss))
        for block, probe in probes(self.model, self.data, self.box, self.x, rows, last_call):
            self._linear.put(block, linearize(probe))
            if not (self._repeats(block) | probe.unpaid | (self.data.norms[block] == 0)).all():
                self._linear.loss[block] = np.nan
                raise ValueError(
                    "forward no longer gives what it gave in the fit; ask for the errors before changing it"
                )
        free = np.broadcast_to(self.box.width > 0, (n, d))
        covariance = self._linear.covariance()
        if not absolute_sigma:
            freedom = self.data.samples - free.sum(1)
            variance = np.where(freedom > 0, 2 * self.loss / freedom, np.inf)[:, None, None]
            covariance = np.where(np.isinf(covariance) | np.isinf(variance), np.inf, covariance * variance)
        covariance[np.isnan(self._linear.loss) & np.isfinite(self.loss)] = np.nan
        return np.where(free[:, :, None] & free[:, None, :], covariance, 0)

    def complaint(self) -> str:
        """What the user must be told, in one message. Empty if there is nothing."""
        failures = [
            f"{status}: {_some(self.status == status)}; {meaning}."
            for status, meaning in MEANINGS.items()
            if (self.status == status).any()
        ]
        parts = [f"{(~self.success).sum():,} of {len(self.x):,} fits failed.", *failures] if failures else []
        if (empty := self.data.samples == 0).any():
            parts.append(f"No sample is left to fit in {_some(empty)}.")
        if (outside := (self.x < self.box.low) | (self.x > self.box.high)).any():
            parts.append(f"The result is outside the bounds, which {self.method.name} may leave, in {_some(outside)}.")
        return "\n".join(parts)


def _some(flags: np.ndarray) -> str:
    rows = np.flatnonzero(flags.reshape(len(flags), -1).any(1))
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"example{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"
