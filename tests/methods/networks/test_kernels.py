import os
import subprocess
import sys

import pytest
import torch

from methods.networks.layers import Block, reference_upsample_and_concatenate, upsample_and_concatenate


def outputs_and_gradients(function, inputs, parameters=()):
    output = function(*inputs)
    weights = torch.randn(output.shape, generator=torch.Generator().manual_seed(1))
    wanted = [tensor for tensor in (*inputs, *parameters) if tensor.requires_grad]
    return [output, *torch.autograd.grad((output * weights).sum(), wanted)]


def assert_same(fast, plain):
    assert type(fast[0].grad_fn).__name__.startswith("Fused")
    for ours, theirs in zip(fast, plain, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=2e-4 * float(theirs.detach().abs().max()))


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize(
    ("n", "inputs", "outputs", "grid"),
    [
        (1, 1, 16, (256,)),
        (3, 16, 32, (17,)),
        (5, 32, 16, (1,)),
        (2, 5, 16, (6, 7)),
        (3, 16, 16, (5, 3)),
        (2, 32, 48, (4, 1)),
    ],
)
def test_block_matches_torch(n, inputs, outputs, grid, pool):
    torch.manual_seed(0)
    block = Block(inputs, outputs, grid, pool)
    torch.nn.init.normal_(block.norm.weight)  # negative scales turn the pooling's choice round
    torch.nn.init.normal_(block.norm.bias)
    fields = (torch.randn(n, inputs, *(1, *grid)[-2:]) + 3).requires_grad_(inputs % 16 == 0)
    parameters = block.conv.weight, block.norm.weight, block.norm.bias
    assert_same(*(outputs_and_gradients(path, [fields], parameters) for path in (block, block.reference)))


@pytest.mark.parametrize(("coarse", "fine"), [((1, 8), (1, 16)), ((1, 8), (1, 17)), ((3, 2), (7, 4)), ((1, 1), (2, 1))])
def test_join_matches_torch(coarse, fine):
    torch.manual_seed(0)
    inputs = [torch.randn(3, 32, *size, requires_grad=True) for size in (coarse, fine)]
    paths = upsample_and_concatenate, reference_upsample_and_concatenate
    assert_same(*(outputs_and_gradients(path, inputs) for path in paths))


def test_a_nan_is_not_hidden():
    fields = torch.randn(2, 1, 1, 32)
    fields[0, 0, 0, 5] = torch.nan
    block = Block(1, 16, (32,), pool=True)
    assert torch.equal(block(fields).isnan(), block.reference(fields).isnan())


def test_no_kernel_leaves_its_arrays(tmp_path):
    checked = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        "matches_torch",
    ]
    run = subprocess.run(command, env=checked, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
