"""Optional interfaces through which a built-in problem tells the report how to plot it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from problems.base import Examples


class Axes(NamedTuple):
    """The axes of a plot of the parameters against their positions."""

    place_label: str
    value_label: str
    places: np.ndarray
    """The position of each parameter, (d,)."""


class Profiled(ABC):
    """A problem whose parameters are the values of one quantity at many positions."""

    @abstractmethod
    def profile_axes(self) -> Axes: ...


class Staged(ABC):
    """A problem whose solutions can be drawn as paths in a plane."""

    @abstractmethod
    def paths(self, x: np.ndarray, example: Examples) -> list[np.ndarray]:
        """Return the paths that the parameters x (d,) produce in one example, each as points (k, 2)."""


class Curve(NamedTuple):
    """A target as values against the places at which they were measured, each of shape (m,)."""

    place_label: str
    value_label: str
    places: np.ndarray
    values: np.ndarray


class Sampled(ABC):
    """A problem whose target is a curve over a physical axis."""

    @abstractmethod
    def target_curve(self, example: Examples) -> Curve: ...
