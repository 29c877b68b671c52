"""The paper's closed forms for the probability that an update points the right way."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, erf


def sum_alignment(n: ArrayLike, snr: float) -> np.ndarray:
    """Return the probability for the summed gradient of n examples with one optimum and equal noise."""
    return 0.5 + 0.5 * erf(snr * np.sqrt(n))


def vote_alignment(n: ArrayLike, snr: float) -> np.ndarray:
    """Return the probability for the majority vote of n examples, which is binomial. A tie counts as half."""
    n = np.asarray(n)
    wrong = 1 - sum_alignment(1, snr)
    # The mean of P(wrong votes < n / 2) and P(wrong votes <= n / 2).
    return (bdtr((n - 1) // 2, n, wrong) + bdtr(n // 2, n, wrong)) / 2


def network_alignment(n: ArrayLike, plasticity: float, complexity: float) -> np.ndarray:
    """Return the share rho_n of examples that a network's step moves the right way, without noise."""
    n = np.asarray(n)
    shares = [1.0]
    for size in range(2, int(n.max()) + 1):
        adapts = np.exp(-(size - 1) / plasticity)
        isolated = min(complexity / size, 1)
        newest = adapts + (1 - adapts) * (isolated / 2 + (1 - isolated) * shares[-1])
        shares.append(((size - 1) * shares[-1] + newest) / size)
    return np.array(shares)[n - 1]


def noisy_network_alignment(network: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Combine the two: network and noise reverse an update independently, so it is right if neither or both do."""
    return network * noise + (1 - network) * (1 - noise)


NOISE_MODELS = {"sum": sum_alignment, "vote": vote_alignment}
