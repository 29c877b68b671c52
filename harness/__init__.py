"""Running it: sweep files, cells, Ray, the result store and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harness.run_sweep import Summary, run

__all__ = ["Summary", "run"]


def __getattr__(name: str) -> Any:
    # Imported on first use, since `jpobench --help` and `jpobench report` must not pay for torch.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("harness.run_sweep"), name)
