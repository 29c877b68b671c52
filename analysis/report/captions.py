"""The caption of each figure, by the figure's name."""

from analysis.figures.losses import DYNAMIC_RANGE
from analysis.figures.scales import LOSS_FLOOR
from analysis.figures.style import MAX_PARAMETERS

_HOLLOW = (
    f"A hollow marker lies lower than it is drawn: the means in a panel span a factor of {DYNAMIC_RANGE:,} at most."
)
_FLOOR = f"Losses under {LOSS_FLOOR:g} are drawn there."

CAPTIONS = {
    "profiles": "Share solved as the calls are spent, at each problem's largest size. Read upwards for the ranking at "
    "any budget. A method that plans for its whole budget might do better with a smaller one than its curve shows.",
    "leaderboard": "Share of examples that each method solves, at each problem's largest N. Bold marks the first rank.",
    "parameter_error": "Distance from the truth as a share of the ranges, before refinement (hollow) and after it "
    "(filled). The dashed line is the start's. An arrow lies beyond the axis.",
    "generalisation": "Each trained network's predictions for fresh examples (solid) and for the cell's own (dotted), "
    "by N. The dashed line is the start's error.",
    "score_vs_n": "Score against {baseline} by the number of examples N, with {ties} ties and the paper's error over "
    "seeds. Above the dashed line a method wins more examples than it loses.",
    "solved_vs_n": "Share solved by the number of examples N. Bands are the paper's error over seeds.",
    "loss_vs_n": "Mean loss over all examples and seeds, by the number of examples N. A few bad fits can rule a mean, "
    f"and one that diverged leaves a gap. {_HOLLOW}",
    "solved_vs_calls": "Share solved against cost, both averaged over sizes, with 95% intervals. The grey line is the "
    "most solved at each cost. A hollow marker has failed or missing cells.",
    "learning_curves": "Median loss of the latest estimates on one seed, by round of evaluation or training; dotted "
    f"during refinement. Bands, drawn for up to five methods, span the 10th to the 90th percentile. {_FLOOR}",
    "loss_distributions": f"The distribution of losses over all seeds: higher and further left is better. {_FLOOR}",
    "loss_vs_truth": f"Loss against each true parameter, on problems with up to {MAX_PARAMETERS}. Dots are examples. "
    f"Lines are means over eighths of them, after refinement (solid) and before it (dotted). {_HOLLOW}",
    "estimates": f"The first example's estimate of each parameter, up to {MAX_PARAMETERS} of them; dotted during "
    "refinement. The dashed line is the truth, where there is one. Brief far leaps are cut off.",
    "weight_change": "How far training moved each layer's weights (solid) and biases (dotted), averaged over seeds.",
    "problems": "Above, what the first example observes. Below, its loss over the first one or two parameters, with "
    "the start and the best point. With many parameters: the truth, the start, and the best fit found. Shipped "
    "results leave out measured data and their reference fits.",
    "theory": "The share of updates that point the right way, against N, beside the closed forms.",
}
