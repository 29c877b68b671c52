"""What a check is, and how it fails."""

import random
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch


class Finding(Exception):
    """What is wrong and how to mend it."""


@dataclass(frozen=True)
class Check:
    claim: str
    run: Callable[[], object]
    essential: bool = False


def require(condition: object, finding: str) -> None:
    if not condition:
        raise Finding(finding)


def disturb_global_generators(seed: int) -> None:
    """A plug-in that draws from these, and not from the generator that it is given, will now differ."""
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)
