"""Run a script, and write which numba functions it reached, since coverage.py cannot see them.

    python trace_kernels.py OUT SCRIPT [ARGUMENT ...]

A function is reached if Python calls it, or if numba compiles it as a callee of another. An entry point that is
compiled but never called is not reached. The cache must be empty, or no callee is compiled.
"""

import json
import runpy
import sys
from pathlib import Path

from numba.core import event
from numba.core.registry import CPUDispatcher

reached = set()


def note(dispatcher):
    code = dispatcher.py_func.__code__
    reached.add((code.co_filename, code.co_qualname.replace("<locals>.", "")))


class Callees(event.Listener):
    depth = 0

    def on_start(self, compilation):
        if self.depth:
            note(compilation.data["dispatcher"])
        self.depth += 1

    def on_end(self, compilation):
        self.depth -= 1


def call(dispatcher, *arguments, original=CPUDispatcher.__call__, **keywords):
    note(dispatcher)
    return original(dispatcher, *arguments, **keywords)


if __name__ == "__main__":
    out, sys.argv = Path(sys.argv[1]), sys.argv[2:]
    CPUDispatcher.__call__ = call
    with event.install_listener("numba:compile", Callees()):
        runpy.run_path(sys.argv[0], run_name="__main__")
    out.write_text(json.dumps(sorted(reached)))
