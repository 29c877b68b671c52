import torch

import methods
import problems
from harness.cell.examples import sample
from harness.cell.measure import measure
from harness.cell.rescoring import rescore


def test_the_fluids_rounding_is_told_from_an_edit_of_one_percent():
    """Another engine stands in for another machine. It makes the targets too, with their hidden half."""
    elsewhere = problems.get("fluid", engine="torch")
    examples = elsewhere.sample(4, 0)
    x = 1.02 * examples.truth
    stored = elsewhere.loss(elsewhere.forward(x, examples.context), examples.target).double()
    stored[3] *= 0.99
    result = rescore(sample(problems.get("fluid"), 4, 0), x, stored)
    assert result.wrong.tolist() == [False, False, False, True]
    assert result.inexact.any()
    assert torch.allclose(result.loss[:3], stored[:3], rtol=1e-2)


def test_where_the_rounding_is_the_same_no_more_than_a_tie_is_excused():
    remade = sample(problems.get("fluid"), 8, 0)
    x = remade.examples.truth
    loss = remade.problem.loss(remade.problem.forward(x, remade.examples.context), remade.examples.target).double()
    for edited in (torch.arange(8) < 4, torch.arange(8) >= 4):
        assert torch.equal(rescore(remade, x, torch.where(edited, loss * 0.998, loss)).wrong, edited)


def test_noise_from_the_global_generator_is_no_excuse():
    class Careless(type(problems.get("robotic-arm"))):
        def observe(self, x, context, hidden):
            return self.forward(x, context) + 0.1 * torch.randn(len(x), 2)

    stored = measure(Careless(), methods.get("gd", iterations=1), n=4, seed=0).examples
    remade, x, loss = sample(Careless(), 4, 0), torch.tensor(stored["x"], dtype=torch.float64), stored["loss"]
    assert not rescore(remade, x, torch.tensor(loss)).wrong.any()
    assert rescore(remade, x, torch.tensor(loss) * 0.99).wrong.all()
