"""The base of the methods that have the option `confine`."""

from dataclasses import InitVar, dataclass, field
from itertools import takewhile
from typing import Any, Self

from methods.base import Method


@dataclass(frozen=True)
class ConfinableMethod(Method):
    """Records whether `confine` was given, so that `solve` can tell an explicit False from the default.

    A default of None would tell that too, but would make every stored cell that has `confine: false` stale.
    """

    confine_given: InitVar[bool] = field(default=False, kw_only=True)
    """This is not an option. It is an argument so that `dataclasses.replace` passes it on to the copy."""

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        method = super().__new__(cls)
        # `replace` passes its caller's changes first, and any option that it only copies after `confine_given`.
        chosen = takewhile(lambda name: name != "confine_given", options)
        if "confine" in chosen or options.get("confine_given"):
            object.__setattr__(method, "confine_given", True)
        return method
