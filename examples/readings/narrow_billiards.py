"""Billiards with training velocities close to the start, where most shots hit the ball."""

from dataclasses import dataclass

import numpy as np

import problems

Billiards = type(problems.get("billiards"))


@dataclass(frozen=True)
class NarrowBilliards(Billiards):
    name = "narrow-billiards"

    def draw_parameters(self, rng: np.random.Generator) -> np.ndarray:
        return np.array([rng.uniform(0.5, 1.5), rng.uniform(-0.5, 0.5)])
