"""What one of our problems can tell the report about how to draw it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from problems.base import Examples


class Axes(NamedTuple):
    place_label: str
    value_label: str
    places: np.ndarray
    """Where each parameter lies."""


class Profiled(ABC):
    """Its parameters are one quantity at many places."""

    @abstractmethod
    def profile_axes(self) -> Axes: ...


class Staged(ABC):
    """It happens in a plane."""

    @abstractmethod
    def paths(self, x: np.ndarray, example: Examples) -> list[np.ndarray]:
        """What the parameters (d,) lead to in one example, as lines through points (k, 2)."""
