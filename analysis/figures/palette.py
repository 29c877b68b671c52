"""Each method's colour and marker."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from analysis.loading.labels import by_value


@dataclass(frozen=True)
class MethodStyle:
    colour: str
    marker: str

    @property
    def line(self) -> dict[str, Any]:
        """These are the keyword arguments that give a matplotlib line this style."""
        return {"color": self.colour, "marker": self.marker}

    def marker_size(self, size: float, star_size: float) -> float:
        """Return the size for this marker. A star needs a larger one to look as large as the others."""
        return star_size if self.marker == "*" else size


Styles = dict[str, MethodStyle]

# From the palettes for colour-blind readers of Okabe and Ito and of Paul Tol. The paper's four methods keep
# its hues. No palette separates this many colours for everyone, so each method also has a marker.
# The markers are all filled ones, since a hollow marker has a meaning.
BUILT_IN_STYLES = {
    "bfgs": MethodStyle("#0072B2", "o"),
    "jpo": MethodStyle("#E69F00", "s"),
    "supervised": MethodStyle("#009E73", "^"),
    "neural-adjoint": MethodStyle("#D55E00", "v"),
    "gd": MethodStyle("#999999", "D"),
    "multistart-bfgs": MethodStyle("#56B4E9", "P"),
    "differential-evolution": MethodStyle("#CC79A7", "X"),
    "levenberg-marquardt": MethodStyle("#332288", "<"),
    "jpo-fallback": MethodStyle("#999933", ">"),
    "auto": MethodStyle("#882255", "*"),
    "random-search": MethodStyle("#DDCC77", "d"),
    "adam": MethodStyle("#44AA99", "p"),
    "l-bfgs": MethodStyle("#6699CC", "h"),
    "cma-es": MethodStyle("#AA4499", "s"),
    "mixture-density": MethodStyle("#CC3311", "H"),
    "gauss-newton": MethodStyle("#555555", "^"),
    "bfgs-tanh": MethodStyle("#33BBEE", "d"),
    "bfgs-sequential": MethodStyle("#004488", "X"),
    "multistart-gauss-newton": MethodStyle("#332288", "P"),
    "flow": MethodStyle("#56B4E9", "v"),
}
_SPARE = [MethodStyle(*pair) for pair in (("#000000", "h"), ("#EE3377", "p"), ("#117733", "d"), ("#663300", "8"))]


def styles_for(methods: Iterable[str]) -> Styles:
    """Give built-in methods the same style in every report. The others take the unused styles, in order of name."""
    methods = set(methods)
    fixed = {method: style for method, style in BUILT_IN_STYLES.items() if method in methods}
    unused = [*_SPARE, *(style for method, style in BUILT_IN_STYLES.items() if method not in methods)]
    return fixed | dict(zip(sorted(sorted(methods - set(fixed)), key=by_value), cycle(unused)))
