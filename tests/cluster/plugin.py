"""A problem and a method that cost nothing, and whose cells the tests can observe and hold."""

import socket
import time
from pathlib import Path

import torch

from methods import Method
from problems import Parameter, Problem

NOTES = Path("/run/notes")


class Line(Problem):
    name = "line"
    parameters = (Parameter("a", -1, 1), Parameter("b", 0, 4))

    def forward(self, x, context):
        return 2 * x


class Guess(Method):
    """Returns a random point. It notes its start, and waits while more cells have started than the limit allows."""

    name = "guess"

    def solve(self, task):
        if NOTES.exists():
            with (NOTES / "starts").open("a") as starts:
                starts.write(f"{socket.gethostname()} {task.n}\n")
                starts.flush()
                number = (NOTES / "starts").read_text()[: starts.tell()].count("\n")
            while number > float((NOTES / "limit").read_text()):
                time.sleep(0.1)
        generator = torch.Generator().manual_seed(task.draw_seed())
        x = task.start + torch.rand(task.start.shape, generator=generator, dtype=torch.float64).to(task.start)
        task.loss(x)
        return x
