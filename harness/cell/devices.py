"""Finding the GPUs that work. torch counts every card that the driver shows, also those that it cannot run on."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch
from rich.console import Console

from harness.cell.process import python_command
from harness.display import say

KIND = os.environ.get("JPOBENCH_DEVICE", "cuda")
"""The torch device type of a GPU. The tests set it to that of their emulated device."""
VISIBLE = "CUDA_VISIBLE_DEVICES"

_TRIAL_SECONDS = 120


@dataclass(frozen=True)
class Card:
    index: int
    """The number of the GPU in this process, as in cuda:0."""
    id: str
    """The GPU's entry in CUDA_VISIBLE_DEVICES."""
    name: str
    fault: str | None

    def __str__(self) -> str:
        return f"GPU {self.id} ({self.name})" if self.name else f"GPU {self.id}"


def backend() -> Any:
    return getattr(torch, KIND)


def trial(index: int) -> str | None:
    """Select this GPU and compare a small computation with the CPU's. Returns the fault, if there is one."""
    try:
        if not backend().device_count():
            return "torch finds no CUDA device"
        backend().set_device(index)
        pairs = zip(_sample(f"{KIND}:{index}"), _sample("cpu"), strict=True)
        return None if all(torch.allclose(a.cpu(), b, rtol=1e-2) for a, b in pairs) else "it gives wrong results"
    except Exception as error:
        return f"{type(error).__name__}: {error}".strip().splitlines()[0]


def _sample(device: str) -> list[torch.Tensor]:
    """Compute something with each library that a cell needs: cuBLAS, cuFFT and cuDNN."""
    square = torch.linspace(1, 2, 64, dtype=torch.float64, device=device).reshape(8, 8)
    image = square.float()[None, None]
    return [square @ square, torch.fft.rfft(square).abs(), torch.conv2d(image, image[..., :3, :3])]


def survey() -> list[Card]:
    """Try each visible card in a process of its own, which may hang or crash."""
    count = backend().device_count()
    listed = os.environ[VISIBLE].split(",") if VISIBLE in os.environ else map(str, range(count))
    with ThreadPoolExecutor() as threads:
        return list(threads.map(_test_in_subprocess, range(count), listed))


def working_cards(console: Console) -> list[Card]:
    """Return the GPUs that pass the survey, and say why each of the others is passed over."""
    cards = survey()
    for card in cards:
        if card.fault:
            say(console, f"Passing over {card}: {card.fault}", "yellow")
    return [card for card in cards if not card.fault]


def _test_in_subprocess(index: int, id: str) -> Card:
    try:
        ended = subprocess.run(
            python_command(_print_result),
            env={**os.environ, VISIBLE: id},
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TRIAL_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return Card(index, id, "", f"a trial had not ended after {_TRIAL_SECONDS} s")
    if ended.returncode:
        last = ended.stderr.strip().rpartition("\n")[2]
        return Card(index, id, "", f"a trial crashed with status {ended.returncode}: {last}".removesuffix(": "))
    return Card(index, id, *json.loads(ended.stdout.splitlines()[-1]))


def _print_result() -> None:
    fault = trial(0)
    try:
        name = backend().get_device_name(0)
    except Exception:
        name = ""
    print("\n" + json.dumps([name, fault]))
