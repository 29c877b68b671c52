"""Which GPUs work. torch counts every card that the driver shows, also those that it cannot run on."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch

from harness.identity.sources import OUR_ROOT

KIND = os.environ.get("JPOBENCH_DEVICE", "cuda")
"""The tests name their emulated device here."""
VISIBLE = "CUDA_VISIBLE_DEVICES"

_TRIAL_SECONDS = 120


@dataclass(frozen=True)
class Card:
    index: int
    """As torch counts in this process."""
    id: str
    """As CUDA_VISIBLE_DEVICES names it."""
    name: str
    fault: str | None

    def __str__(self) -> str:
        return f"GPU {self.id}" + f" ({self.name})" * bool(self.name)


def backend() -> Any:
    return getattr(torch, KIND)


def trial(index: int) -> str | None:
    """Make this card the process's own and compute on it. Returns why it cannot be used, if so."""
    try:
        if not backend().device_count():
            return "torch finds no CUDA device"
        backend().set_device(index)
        pairs = zip(_sample(f"{KIND}:{index}"), _sample("cpu"), strict=True)
        return None if all(torch.allclose(a.cpu(), b, rtol=1e-2) for a, b in pairs) else "it gives wrong results"
    except Exception as error:
        return f"{type(error).__name__}: {error}".strip().splitlines()[0]


def _sample(device: str) -> list[torch.Tensor]:
    """Something of each library that a cell needs: cuBLAS, cuFFT and cuDNN."""
    square = torch.linspace(1, 2, 64, dtype=torch.float64, device=device).reshape(8, 8)
    image = square.float()[None, None]
    return [square @ square, torch.fft.rfft(square).abs(), torch.conv2d(image, image[..., :3, :3])]


def survey() -> list[Card]:
    """Try each visible card in a process of its own, which may hang or crash."""
    count = backend().device_count()
    listed = os.environ[VISIBLE].split(",") if VISIBLE in os.environ else map(str, range(count))
    with ThreadPoolExecutor() as threads:
        return list(threads.map(_tried, range(count), listed))


def _tried(index: int, id: str) -> Card:
    code = f"import sys; sys.path.append({str(OUR_ROOT)!r}); from harness.cell.devices import _answer; _answer()"
    try:
        ended = subprocess.run(
            [sys.executable, "-P", "-c", code],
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


def _answer() -> None:
    fault = trial(0)
    try:
        name = backend().get_device_name(0)
    except Exception:
        name = ""
    print("\n" + json.dumps([name, fault]))
