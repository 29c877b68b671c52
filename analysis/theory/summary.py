"""The stored measurements of gradient alignment, their means, and the fit of the network model to them."""

from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.optimize import least_squares

from analysis.schema import FORMAT_VERSION, VERSION_KEY
from analysis.theory.models import NOISE_MODELS, network_alignment, noisy_network_alignment

THEORY = pa.schema(
    [
        ("experiment", pa.string()),  # shared, linear, sine or noisy-sine
        ("reduction", pa.string()),  # sum or vote
        ("snr", pa.float64()),  # of one example's gradient; infinite without noise
        ("n", pa.int64()),
        ("seed", pa.int64()),
        ("aligned", pa.float64()),  # the share of this seed's updates that point the right way
    ],
    metadata={VERSION_KEY: str(FORMAT_VERSION).encode()},
)

_CURVE = ["experiment", "reduction", "snr"]
# The noise-free experiment whose A and C describe each network.
_FITTED_ON = {"linear": "linear", "sine": "sine", "noisy-sine": "sine"}
# The paper's A and C. It gives none for the sine.
PUBLISHED = {"linear": (12.9, 6.4), "sine": (np.nan, np.nan)}
_LOG_BOUNDS = (np.log(1e-2), np.log(1e4))


def theory_fit(theory: pd.DataFrame) -> pd.DataFrame:
    """Fit the plasticity A and complexity C of each noise-free experiment, by least squares over the sizes.

    Errors are standard errors over the seeds, and NaN where the data do not determine both constants. `rms`
    is the distance that remains between model and measurement.
    """
    rows = []
    for experiment, published in PUBLISHED.items():
        shares = theory[theory.experiment == experiment].pivot(index="seed", columns="n", values="aligned")
        if not shares.empty:
            (a, c), (a_error, c_error), rms = _fit(shares)
            rows.append((experiment, a, a_error, published[0], c, c_error, published[1], rms))
    columns = ["experiment", "A", "A_error", "paper_A", "C", "C_error", "paper_C", "rms"]
    return pd.DataFrame(rows, columns=columns)


def _fit(shares: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, float]:
    sizes, means = shares.columns.to_numpy(), shares.mean().to_numpy()

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        return network_alignment(sizes, *np.exp(logarithms)) - means

    # The cap on C / N puts kinks and plateaus into the misfit, so one start is not enough.
    starts = product(np.log([1.5, 15]), np.log([0.7, 7, 70]))
    best = min((least_squares(residuals, start, bounds=_LOG_BOUNDS) for start in starts), key=lambda r: r.cost)
    # Sizes share their examples, so the error is propagated from whole seeds.
    per_seed = pd.DataFrame(shares.to_numpy() @ np.linalg.pinv(best.jac).T)
    determined = np.linalg.matrix_rank(best.jac, tol=1e-5) == 2 and not best.active_mask.any()
    errors = np.exp(best.x) * per_seed.sem().to_numpy() if determined else np.full(2, np.nan)
    return np.exp(best.x), errors, float(np.sqrt(np.mean(best.fun**2)))


def theory_summary(theory: pd.DataFrame) -> pd.DataFrame:
    """Return the measured share, its standard error and the prediction, for each experiment, reduction and n.

    `noise_only` is the prediction without the effect of the network.
    """
    summary = (
        theory.sort_values("seed")  # the same bits, whatever the order of the rows
        .groupby([*_CURVE, "n"])
        .aligned.agg(seeds="size", measured="mean", error="sem")
        .reset_index()
    )
    fit = theory_fit(theory).set_index("experiment")
    for (experiment, reduction, snr), curve in summary.groupby(_CURVE):
        predicted = noise = NOISE_MODELS[reduction](curve.n.to_numpy(), snr)
        if experiment in _FITTED_ON:
            a, c = fit.loc[_FITTED_ON[experiment], ["A", "C"]]
            predicted = noisy_network_alignment(network_alignment(curve.n, a, c), noise)
        summary.loc[curve.index, "predicted"] = predicted
        summary.loc[curve.index, "noise_only"] = noise
    order = {name: place for place, name in enumerate(["shared", *_FITTED_ON])}
    return summary.sort_values("experiment", key=lambda names: names.map(order), kind="stable", ignore_index=True)
