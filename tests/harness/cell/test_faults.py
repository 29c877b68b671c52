import ast
import errno
import json
import sys
from dataclasses import replace
from importlib.metadata import packages_distributions, version

import pytest
import torch

from harness.cell.faults import classify
from harness.cell.messages import NodeFault
from harness.cell.provenance import versions
from harness.identity.sources import OUR_PACKAGES, OUR_ROOT


def blames_the_node(error, **flags):
    fault = classify(error, **flags)
    return isinstance(fault, NodeFault) and replace(fault, host="elsewhere").is_node_at_fault()


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (ValueError("No space left on device"), False),
        (OSError(errno.ENOSPC, "No space left on device"), True),
        (RuntimeError("CUDA error: uncorrectable ECC error encountered"), True),
        (RuntimeError("CUDA error: an illegal memory access was encountered"), False),
        (ModuleNotFoundError(name="numpy"), True),
        (ModuleNotFoundError(name="nmupy"), False),
        (ModuleNotFoundError(name="numpy.nothing"), False),
        (FileNotFoundError(errno.ENOENT, "No such file", __file__), True),
        (FileNotFoundError(errno.ENOENT, "No such file", __file__ + ".typo"), False),
    ],
    ids=repr,
)
def test_the_node_is_blamed_for_its_hardware_and_for_lacking_what_the_driver_has(error, expected):
    assert blames_the_node(error) == expected


def test_a_broken_library_is_the_nodes_fault_only_while_code_that_the_driver_could_load_is_loading():
    error = ImportError("libfoo.so: cannot open shared object file")
    assert blames_the_node(error, is_loading=True) and not blames_the_node(error)


def test_torchs_own_error_counts_as_out_of_memory():
    with pytest.raises(RuntimeError) as raised:
        torch.empty(2**55)
    assert classify(raised.value).out_of_memory and not classify(RuntimeError("no luck")).out_of_memory


def test_every_library_that_computes_has_its_version_recorded():
    imported = set()
    for file in (*OUR_ROOT.glob("methods/**/*.py"), *OUR_ROOT.glob("problems/**/*.py")):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported.update(alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    compute_nothing = {"filelock", "greenlet", "pydantic", *OUR_PACKAGES, *sys.stdlib_module_names}
    distributions = packages_distributions()
    recorded = json.loads(versions())
    assert {distributions[name][0] for name in imported - compute_nothing} <= recorded.keys()
    assert recorded["cma"] == version("cma")
