"""The noise that the targets have and the training pairs lack, as when a model is fitted to measured data.

A network that is trained without it relies on details that the noise hides. Simulated outputs hardly vary along their
last principal components, so what the targets have there in addition is noise. No fit is needed to measure it.
"""

import numpy as np

MAX_ENTRIES, MAX_PAIRS = 256, 8192
"""The estimate uses at most this many entries of an output, and this many pairs."""
COMPONENTS = 32, 16, 8, 4
"""This many of the last components are compared, if that is at most a quarter of all. Fewer show a lower noise."""
MIN_RATIO = 2.0
"""The targets have more noise only if their variance along those is this many times that of the simulations."""


def missing_noise(simulated: np.ndarray, targets: np.ndarray) -> float:
    """Estimate the standard deviation of white noise that the rows of `targets` have beyond those of `simulated`."""
    simulated = simulated[:MAX_PAIRS]
    entries = np.flatnonzero(np.ptp(simulated, axis=0) > 0)[:MAX_ENTRIES]
    if not len(entries):
        return 0.0
    simulated, targets = simulated[:, entries], targets[:, entries]
    # The components come from one half of the pairs, since chance would make that half look too quiet along them.
    first, second = np.array_split(simulated, 2)
    centre = first.mean(0)
    components = np.linalg.svd(first - centre, full_matrices=False)[2]
    squares = [np.square((rows - centre) @ components.T) for rows in (second, targets)]
    for count in (count for count in COMPONENTS if count <= len(components) / 4):
        expected, found = (np.median(each[:, -count:].mean(1)) for each in squares)
        if found > MIN_RATIO * expected:
            return float(np.sqrt(found - expected))
    return 0.0
