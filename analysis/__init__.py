"""Reading results: `load` a folder, then apply a statistic to get a tidy DataFrame."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from analysis.errors import ResultsError
    from analysis.loading.load import load
    from analysis.results import Results
    from analysis.statistics.accuracy import generalisation, parameter_error
    from analysis.statistics.anytime import profiles
    from analysis.statistics.comparison import better_equal, share_solved
    from analysis.statistics.contribution import refinement
    from analysis.statistics.costs import wall_clock
    from analysis.statistics.ranking import leaderboard

__all__ = [
    "Results",
    "ResultsError",
    "better_equal",
    "generalisation",
    "leaderboard",
    "load",
    "parameter_error",
    "profiles",
    "refinement",
    "share_solved",
    "wall_clock",
]

_MODULES = {
    "Results": "results",
    "ResultsError": "errors",
    "better_equal": "statistics.comparison",
    "generalisation": "statistics.accuracy",
    "parameter_error": "statistics.accuracy",
    "profiles": "statistics.anytime",
    "leaderboard": "statistics.ranking",
    "load": "loading.load",
    "refinement": "statistics.contribution",
    "share_solved": "statistics.comparison",
    "wall_clock": "statistics.costs",
}


def __getattr__(name: str) -> Any:
    # Imported on first use: the command line and every worker import this package for its schemas alone.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
