"""A problem and methods that cost nothing, and methods that go wrong in every way."""

import ctypes
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import torch

from methods import Method
from problems import Parameter, Problem


@dataclass(frozen=True)
class Line(Problem):
    name = "line"
    parameters = (Parameter("a", -1, 1), Parameter("b", 0, 4))
    slope: float = 2.0

    def forward(self, x, context):
        return self.slope * x


@dataclass(frozen=True)
class Guess(Method):
    """A random point, so that losses show which seed a cell had."""

    name = "guess"
    scale: float = 1.0

    def solve(self, task):
        generator = torch.Generator().manual_seed(task.draw_seed())
        x = torch.rand(task.start.shape, generator=generator, dtype=torch.float64)
        x = task.start + self.scale * x.to(task.start)
        task.loss(x)
        return x


@dataclass(frozen=True)
class Watched(Guess):
    """Notes each start in $TOY_NOTES/log. At N <= 2 it waits while $TOY_NOTES/hold exists."""

    name = "watched"

    def solve(self, task):
        note(f"watched {task.n}")
        while task.n <= 2 and Path(os.environ["TOY_NOTES"], "hold").exists():
            time.sleep(0.05)
        return super().solve(task)


@dataclass(frozen=True)
class Faulty(Guess):
    name = "faulty"
    fault: str = "raise"

    def solve(self, task):
        tries = note(self.fault)
        print("before the fault")
        match self.fault:
            case "raise":
                raise RuntimeError("no [bold]luck[/bold]\x1b[2J")
            case "nan":
                return task.start * torch.nan
            case "shape":
                return task.start[:, :1]
            case "sys-exit":
                sys.exit(3)
            case "exit":
                os._exit(3)
            case "exit-once" if tries == 1:
                os._exit(3)
            case "memory":
                raise MemoryError
            case "import":
                __import__("no_such_module")
            case "hang":
                os.write(2, b"x" * 100_000 + b"last words")
                ctypes.PyDLL(None).sleep(3600)  # in C, and holding the GIL
        return super().solve(task)


@dataclass(frozen=True)
class Chatty(Guess):
    name = "chatty"
    gpu_from = 3
    lines: int = 1

    def solve(self, task):
        print(*(f"líne {line}" for line in range(self.lines)), sep="\n")
        print("loss [red]\x1b[2J", file=sys.stderr)
        return super().solve(task)


def note(text):
    log = Path(os.environ["TOY_NOTES"], "log")
    with log.open("a") as file:
        file.write(f"{text}\n")
    return log.read_text().splitlines().count(text)
