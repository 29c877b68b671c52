"""The figure of the gradient-alignment experiments."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.figures.layout import panel_grid
from analysis.figures.style import styled
from analysis.theory.models import network_alignment
from analysis.theory.summary import PUBLISHED, theory_fit, theory_summary

_GAMMA = "\N{GREEK SMALL LETTER GAMMA}"
_GREY = "#777777"
_STYLES = {"sum": ("#0072B2", "o"), "vote": ("#E69F00", "s"), "linear": ("#009E73", "^"), "sine": ("#CC79A7", "D")}


def theory_figure(theory: pd.DataFrame) -> Figure:
    """Draw the share of right updates against N: measurements as points with 95% intervals, and theory as lines."""
    curves = dict(iter(theory_summary(theory).groupby(["experiment", "reduction"])))
    fit = theory_fit(theory).set_index("experiment")
    with styled():
        figure, axes = panel_grid(2, 2, 3.6, 2.6)
        shared, noise_free, noisy_sum, noisy_vote = axes.flat

        shared.set_title(f"(a) One optimum, SNR {curves['shared', 'sum'].snr.iloc[0]:g}")
        _draw(shared, curves["shared", "sum"], "sum of losses", *_STYLES["sum"])
        _draw(shared, curves["shared", "vote"], "majority vote", *_STYLES["vote"])

        noise_free.set_title("(b) Network, no noise")
        for name, optimum in (("linear", f"10{_GAMMA}"), ("sine", f"sin 2{_GAMMA}")):
            label = f"x* = {optimum}: A = {fit.A[name]:.1f}, C = {fit.C[name]:.1f}"
            _draw(noise_free, curves[name, "sum"], label, *_STYLES[name])
        sizes, (a, c) = curves["linear", "sum"].n, PUBLISHED["linear"]
        label = f"the paper's 10{_GAMMA}: A = {a}, C = {c}"
        noise_free.plot(sizes, network_alignment(sizes, a, c), ":", color=_GREY, label=label)

        for panel, letter, reduction in ((noisy_sum, "c", "sum"), (noisy_vote, "d", "vote")):
            curve = curves["noisy-sine", reduction]
            panel.set_title(f"({letter}) Network, sin 2{_GAMMA}, SNR {curve.snr.iloc[0]:g}, {reduction}")
            _draw(panel, curve, "network and noise", *_STYLES[reduction])
            panel.plot(curve.n, curve.noise_only, "--", color=_GREY, label="noise alone")

        for panel in axes.flat:
            _label(panel)
        seeds = theory.seed.nunique()
        figure.supxlabel(f"Points: measured, with 95% intervals (seeds: {seeds}). Lines: theory.", size="medium")
    return figure


def _draw(panel: Axes, curve: pd.DataFrame, label: str, colour: str, marker: str) -> None:
    panel.plot(curve.n, curve.predicted, color=colour, linewidth=1.1)
    interval = 1.96 * curve.error.fillna(0)
    panel.errorbar(curve.n, curve.measured, interval, fmt=marker, color=colour, markersize=3.5, label=label)


def _label(panel: Axes) -> None:
    panel.set_xscale("log", base=2)
    panel.xaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_major_formatter("{x:.0%}")
    panel.set_ylim(min(0.5, panel.get_ylim()[0]), 1.02)
    panel.set(xlabel="Examples N", ylabel="Updates in the right direction")
    panel.legend(fontsize="small")
