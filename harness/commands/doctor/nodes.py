"""Examining every node at once: its installation, its GPUs, and a small cell on each of its devices."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from harness.cell import devices
from harness.cell.messages import CodeMismatch, Failure, Job, NodeFault, Started
from harness.cell.provenance import versions
from harness.cell.worker import other_code, work
from harness.commands.doctor.findings import Finding
from harness.display import count
from harness.errors import RunError
from harness.identity.built_in import parts
from harness.identity.sources import SourceReader
from harness.planning.plan import make_plan
from harness.planning.sweep import Resources, Sweep
from harness.scheduling.cluster import NO_RESOURCES, Cluster, Crashed, Lost
from harness.storage.parts import rows_of

LONGEST_SILENCE = 180.0
_RTOL = 1e-6
"""This is far above the rounding error of the test cell, which is in float64 and ends before chaos sets in."""


@dataclass(frozen=True)
class _Expected:
    job: Job
    losses: np.ndarray
    installed: Mapping[str, str]
    versions: Mapping[str, str]
    gpus: int = 0


def check_nodes(cluster: Cluster) -> Iterator[tuple[str, list[Finding]]]:
    expected, nodes = _expected(), cluster.nodes()
    calls = {
        cluster.submit(_examine, replace(expected, gpus=int(offer.get("GPU", 0))), NO_RESOURCES, node=node): node
        for node, offer in nodes.items()
    }
    titles = {
        node: f"{cluster.node_name(node)}: {offer.get('CPU', 0):g} CPU, {offer.get('memory', 0) / 1e9:.0f} GB"
        for node, offer in nodes.items()
    }
    findings: dict[str, list[Finding]] = {node: [] for node in nodes}
    while calls and (messages := list(cluster.receive(calls, LONGEST_SILENCE))):
        for call, message in messages:
            match message:
                case Finding():
                    findings[calls[call]].append(message)
                case Crashed(reason) | Lost(reason) | CodeMismatch(reason):
                    findings[calls.pop(call)].append(Finding("FAIL", reason))
                case None:
                    del calls[call]
    for call, node in calls.items():
        cluster.cancel(call)
        findings[node].append(Finding("FAIL", f"it has not answered for {LONGEST_SILENCE:g} s"))
    yield from ((titles[node], findings[node]) for node in sorted(nodes, key=titles.__getitem__))
    if cluster.node_types() != []:
        yield "The autoscaler", [Finding("note", "nodes that it has not started yet were not examined")]
    elif not any(offer.get("CPU") for offer in nodes.values()):
        yield "The cluster", [Finding("FAIL", "no node offers a CPU, so no cell can run")]


def _expected() -> _Expected:
    flags = Sweep.checked({"problems": "ks", "methods": "gd", "sizes": 4}, "--")
    (pairing,) = make_plan(None, flags, ["ks.duration=5", "gd.iterations=5"]).pairings
    job, reader = Job(pairing.template, 4, 0, Resources(gpus=0), None), SourceReader()
    if isinstance(losses := _losses(job), str):
        raise RunError(f"a small cell fails on this machine's CPU: {losses}")
    installed = {file: d for part in parts(reader).values() for file, d in reader.digests(part.module).items()}
    return _Expected(job, losses, {**job.template.installed, **installed}, json.loads(versions()))


def _losses(job: Job) -> np.ndarray | str:
    """Run the job, and return its losses or the reason why it failed."""
    *_, result = work(job)
    assert not isinstance(result, Started)
    if isinstance(result, NodeFault):
        return result.failure.error
    if isinstance(result, Failure):
        return result.error
    examples = rows_of(job, result).examples
    return " ".join(result.warnings) or np.array([examples[column].to_numpy() for column in ("start_loss", "loss")])


def _examine(expected: _Expected) -> Iterator[Finding | None]:
    """Check the node that this runs on. The last item is None."""
    own = json.loads(versions())
    if reason := other_code(expected.installed):
        yield Finding("FAIL", f"jpobench {own.get('jpobench', '')}: {reason}")
    else:
        yield Finding("ok", f"jpobench {own.get('jpobench', '')} with the driver's code, and torch {own['torch']}")
        for name, version in expected.versions.items():
            if own.get(name) != version:
                yield Finding("note", f"{name} is {own.get(name, 'missing')} here, and {version} on the driver")
        yield _agreement("CPU", expected.job, expected)
    cards = devices.survey()
    for card in cards:
        if card.fault:
            yield Finding("FAIL", f"{card} cannot be used: {card.fault}")
        elif reason:
            yield Finding("ok", f"{card} can be used")
        else:
            yield _agreement(str(card), replace(expected.job, resources=Resources(gpus=1), card=card.index), expected)
    why = "" if torch.version.cuda else ", and this torch is built without CUDA"
    if len(cards) < expected.gpus:
        yield Finding("FAIL", f"it offers Ray {count(expected.gpus, 'GPU')}, but torch sees {len(cards)}{why}")
    elif not cards:
        yield Finding("ok", f"it has no GPU{why}")
    yield None


def _agreement(device: str, job: Job, expected: _Expected) -> Finding:
    losses = _losses(job)
    if isinstance(losses, str):
        return Finding("FAIL", f"{device}: a small cell fails: {losses}")
    gap = np.abs(losses / expected.losses - 1).max()
    if not gap <= _RTOL:
        return Finding(
            "FAIL", f"{device}: a small cell's losses differ from the driver's CPU's, by a share of {gap:.1g}"
        )
    return Finding(
        "ok", f"{device}: a small cell agrees with the driver's CPU, to {f'{gap:.0e}' if gap else 'the last bit'}"
    )
