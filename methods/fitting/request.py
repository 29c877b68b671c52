"""A whole fit as the user asked for it: dividing it into parts, and putting their outcomes together."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch

from methods.base import Method
from methods.fitting.bounds import Box
from methods.fitting.dataset import Dataset
from methods.fitting.model import Model
from methods.fitting.outcome import Outcome
from methods.fitting.part import Part, PartFit
from methods.fitting.progress import showing_progress
from methods.fitting.residual_tests import ResidualStatistics, is_only_noise, noise_is_known
from methods.fitting.verdicts import DIVERGED, STUCK
from problems.support.seeds import derive_seed

PARTS, LOOPED_PARTS = 16, 256
"""A set is divided into this many parts, within the limits below. A looped model gains nothing from batches."""
MIN_PART_SIZE, MAX_PART_SIZE = 4, 4096
MAX_PART_ENTRIES = 2**21
"""A part holds at most about this many samples."""


@dataclass(frozen=True)
class Request:
    model: Model
    dataset: Dataset
    box: Box
    method: Method
    seed: int = 0
    budget: int | None = None
    absolute_sigma: bool = False
    shared: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    progress: bool = True
    errors_in_budget: bool = False

    @property
    def rows(self) -> np.ndarray:
        """List the examples that have a sample to fit."""
        return np.flatnonzero(self.dataset.samples)

    @property
    def result_dtype(self) -> torch.dtype:
        return torch.float32 if self.dataset.is_single_precision else self.model.dtype

    def partition(self) -> list[np.ndarray]:
        """Divide the examples. The result depends on their number and size and on the kind of model, and on no more."""
        n = len(self.rows)
        count = min(LOOPED_PARTS if self.model.looped else PARTS, max(2, n // MIN_PART_SIZE))
        largest = max(1, min(MAX_PART_SIZE, MAX_PART_ENTRIES // math.prod(self.model.output_shape)))
        return np.array_split(self.rows, min(n, max(count, math.ceil(n / largest))))

    def part(self, rows: np.ndarray, number: int | None = None) -> Part:
        """Copy these examples, as the part with this number in the partition, or else as the only part."""
        seed = self.seed if number is None else derive_seed("part", self.seed, number)
        # The calls that found out how to call the model are taken evenly from all examples.
        calls = math.inf
        if self.budget is not None:
            trial_calls = math.ceil(self.model.calls * len(rows) / int(np.count_nonzero(self.dataset.samples)))
            calls = self.budget * len(rows) - trial_calls
        data, box = self.dataset.data(rows), self.box.rows(rows)
        return Part(data, box, seed, calls, number is None, self.absolute_sigma, self.shared, self.errors_in_budget)


class Solution:
    """The outcome of a request, which a `Runner` fills in."""

    def __init__(self, request: Request) -> None:
        self.request, self.outcome = request, Outcome.unfitted(request.box.start, len(request.dataset))
        self.outcome.calls, empty = request.model.calls, request.dataset.samples == 0
        self.outcome.status[empty], self.outcome.loss[empty] = STUCK, 0
        self.whole: PartFit | None = None
        """This is the fit of all examples, if they were one batch."""
        self.lost, self.why_lost = np.zeros(len(empty), bool), ""
        """The flags mark the examples whose part could not be computed, and the text is the first reason."""

    def lose(self, rows: np.ndarray, reason: str) -> None:
        self.outcome.status[rows], self.lost[rows], self.why_lost = DIVERGED, True, self.why_lost or reason

    def add(self, rows: np.ndarray, outcome: Outcome) -> None:
        if outcome.covariance is not None and self.outcome.covariance is None:
            self.outcome.covariance = self._unknown_covariance()
        self.outcome.add(rows, outcome)

    def run(self, runner: "Runner") -> None:
        """Fit. If the runner raises, the outcome still holds all that was found until then."""
        try:
            runner(self)
        finally:
            if self.whole is None:
                self._confirm_by_residuals()

    @np.errstate(all="ignore")
    def _confirm_by_residuals(self) -> None:
        """Judge the residuals of all parts together. The whole set tells its noise level better than a part does."""
        outcome, is_known = self.outcome, noise_is_known(self.request.dataset.loss, self.request.absolute_sigma)
        only_noise = is_only_noise(ResidualStatistics(*outcome.statistics.T), is_known)
        outcome.confirmed |= only_noise & outcome.success & ~outcome.refuted

    def covariance(self) -> np.ndarray:
        if self.outcome.covariance is None:
            covariance = self._unknown_covariance()
            if self.whole:
                covariance[self.request.rows] = self.whole.covariance()
            self.outcome.covariance = covariance
        return self.outcome.covariance

    @contextmanager
    def progress(self, describe: Callable[[], str]) -> Iterator[None]:
        with showing_progress(self.request.method.name, describe) if self.request.progress else nullcontext():
            yield

    def _unknown_covariance(self) -> np.ndarray:
        free, (n, d) = self.request.box.width > 0, self.outcome.x.shape
        return np.broadcast_to(np.where(free[:, :, None] & free[:, None, :], np.inf, 0), (n, d, d)).copy()


Runner = Callable[[Solution], None]


def run_as_one_batch(solution: Solution) -> None:
    request, rows = solution.request, solution.request.rows
    whole = solution.whole = PartFit(request.model, request.method, request.part(rows))

    def describe() -> str:
        loss = np.median(whole.fit.losses_so_far())
        best = f", median loss {loss:.3g}" if np.isfinite(loss) else ""
        return f"{whole.model.calls / len(rows):.0f} calls per example{best}"

    try:
        with solution.progress(describe):
            whole.run()
    finally:
        solution.add(rows, whole.outcome())
        solution.outcome.x[:, request.shared] = whole.fit.x[0, request.shared]  # for examples without samples
