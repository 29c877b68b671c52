import torch

import problems
from harness.rescoring import Remade, rescore


def test_the_fluids_rounding_is_told_from_an_edit_of_one_percent():
    """Another engine stands in for another machine. It makes the targets too, with their hidden half."""
    elsewhere = problems.get("fluid", engine="torch")
    examples = elsewhere.sample(4, 0)
    x = 1.02 * examples.truth
    stored = elsewhere.loss(elsewhere.forward(x, examples.context), examples.target).double()
    stored[3] *= 0.99
    result = rescore(Remade.of(problems.get("fluid"), 4, 0), x, stored)
    assert result.wrong.tolist() == [False, False, False, True]
    assert result.inexact.any()
    assert torch.allclose(result.loss[:3], stored[:3], rtol=1e-2)
