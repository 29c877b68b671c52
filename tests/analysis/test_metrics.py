import numpy as np
import pytest
import torch

from analysis.metrics import effective_atol, normalised_rmse


@pytest.mark.parametrize(
    ("scale", "expected"), [(1.0, 1e-9), (2e-7, 1e-9), (5e-8, 5e-17), (0.0, 1e-9), (np.inf, 1e-9), (np.nan, 1e-9)]
)
def test_a_tolerance_over_a_hundredth_of_the_losses_is_reduced(scale, expected):
    assert float(effective_atol(1e-9, scale)) == pytest.approx(expected, abs=0)


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_the_parameter_error_of_arrays_and_tensors(array):
    x, truth = array([[0.6, 10.0], [0.5, 3.0]]), array([[0.5, 3.0], [0.5, 3.0]])
    errors = normalised_rmse(x, truth, array([1.0, -5.0]), array([2.0, 5.0]))
    assert type(errors) is type(x) and errors.tolist() == pytest.approx([0.5, 0])
