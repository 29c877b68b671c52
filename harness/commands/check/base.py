"""A check of a plug-in, and the error by which it fails."""

from collections.abc import Callable
from dataclasses import dataclass


class CheckFailed(Exception):
    """The message says what is wrong and how to mend it."""


@dataclass(frozen=True)
class Check:
    claim: str
    run: Callable[[], object]
    essential: bool = False


def require(condition: object, message: str) -> None:
    if not condition:
        raise CheckFailed(message)
