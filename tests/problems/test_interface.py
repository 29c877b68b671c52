import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import problems
from problems.support.options import configure, options_of
from problems.support.seeds import derive_seed

CLOSED_FORM = ["wave-packet", "billiards", "robotic-arm"]


@pytest.mark.parametrize("name", problems.names())
def test_an_example_depends_on_its_seed_and_index_alone(name, beside_xrr_file):
    problem = problems.get(name)
    few, many, other = problem.sample(2, 0), problem.sample(5, 0), problem.sample(2, 1)

    def everything(examples):
        parts = [examples.target, *examples.context.values()]
        return torch.cat([part.flatten(1) for part in parts], 1)

    assert torch.equal(everything(few), everything(many)[:2])
    assert not torch.equal(everything(few), everything(other))
    assert not torch.equal(everything(few), everything(problem.training_pairs(2, 0)))


@pytest.mark.parametrize("name", CLOSED_FORM)
def test_gradient_matches_finite_differences(name):
    problem = problems.get(name)
    pairs = problem.training_pairs(40, 0)
    x = pairs.x.requires_grad_()
    assert torch.autograd.gradcheck(lambda x: problem.forward(x, pairs.context)[:, ::5].sum(1), x)
    assert torch.autograd.gradcheck(lambda x: problem.loss(problem.forward(x, pairs.context), pairs.target + 1), x)


@pytest.mark.parametrize("name", CLOSED_FORM)
def test_no_tensor_is_made_on_another_device(name):
    problem = problems.get(name)
    pairs = problem.training_pairs(3, 0).to("meta")
    assert problem.loss(problem.forward(pairs.x, pairs.context), pairs.target).is_meta


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("biliards", {}, 'did you mean "billiards"'),
        ("billiards", {"fricton": 1}, 'did you mean "friction"'),
        ("billiards", {"friction": -1}, "friction = -1 should be greater than 0"),
        ("billiards", {"friction": float("nan")}, "finite"),
        ("billiards", {"friction": True}, "not be true or false"),
        ("robotic-arm", {"length": 1}, "there are none"),
    ],
)
def test_bad_names_and_options_are_explained(name, options, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name, **options)


def test_wrong_shapes_and_sizes_are_refused():
    problem = problems.get("wave-packet")
    with pytest.raises(ValueError, match=r"shape \(n, 1\), not \(3,\)"):
        problem.forward(torch.zeros(3), {})
    with pytest.raises(ValueError, match="at least 1"):
        problem.sample(0, 0)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(1e-9, 1e9))
def test_an_option_typed_as_text_is_the_same_option(value):
    problem = problems.get("Wave-Packet", WIDTH=f"{value:.17e}")
    assert problem.width == value
    assert configure(type(problem), options_of(problem)) == problem


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.text(), st.integers(0, 999), st.integers(0, 999))
def test_seed_keys_do_not_run_together(name, seed, index):
    assert derive_seed(name, seed, index) == derive_seed(name, np.int64(seed), index)
    assert derive_seed(name, seed, index) != derive_seed(f"{name}{seed}", index)
