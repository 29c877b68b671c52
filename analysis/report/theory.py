"""The chapter on the gradient-alignment experiments."""

import pandas as pd

from analysis.figures.style import render
from analysis.report.chapters import Chapter, Picture


def theory_chapter(theory: pd.DataFrame) -> Chapter:
    from analysis.theory import theory_figure

    figure = theory_figure(theory)
    caption = "The share of gradients that point the right way, against N, beside the closed forms."
    return Chapter("Theory", [Picture("theory", caption, *render(figure), figure.get_figwidth())])
