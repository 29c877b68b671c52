"""What the cluster's nodes can run: CPU or GPU, how many cells at once, and which requests fit nowhere."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass

from harness.planning.sweep import Resources
from harness.scheduling.cluster import Amounts, Cluster

PATIENCE = 30.0
"""A request may fit no node for this many seconds, since nodes that are started by hand may still be joining."""
AUTOSCALER_PATIENCE = 1800.0
"""This is the same wait where an autoscaler may start a node that fits."""
_EXTRA_IN_FLIGHT, _EXTRA_FOR_AUTOSCALER = 4, 32
"""This many cells are submitted beyond twice the number that can run at once."""

PairLabels = tuple[str, str]
"""The labels of a problem and a method."""


@dataclass(frozen=True)
class Reservation:
    """What is asked of Ray for one attempt at a cell."""

    resources: Resources
    """The cell's request, with the number of GPUs decided."""
    amounts: Amounts
    avoid: frozenset[str]


class Capacity:
    """The live nodes, less those that have proved unusable.

    A request whose `gpus` is None is called flexible: it takes a GPU if there is one, and otherwise runs on a CPU.
    """

    def __init__(self, cluster: Cluster, patience: float | None, jobs: int | None, note: Callable[[str], None]) -> None:
        self._cluster, self._patience, self._jobs, self._note = cluster, patience, jobs, note
        self._node_types = cluster.node_types()
        self._has_autoscaler = self._node_types != []  # None is an autoscaler whose node types are unknown
        self._gpus_may_come = any(kind.get("GPU") for kind in self._node_types or [])
        self._has_given_up_on_gpus = False
        self._mismatched: dict[str, str] = {}
        """Each node whose code differs from the driver's, with the reason."""
        self._excluded_for: dict[PairLabels, dict[str, str]] = defaultdict(dict)
        """For each problem and method, the nodes that lack something that they need, with the reason."""
        self._bad_gpus: set[str] = set()
        """The nodes on which a GPU failed its self-test. Ray cannot be asked for a certain one of a node's GPUs."""
        self._unschedulable_since: dict[Resources, float] = {}
        self.refresh()

    def refresh(self) -> None:
        self._nodes = self._cluster.nodes()
        if self._has_autoscaler and any(node.get("GPU") for node in self._nodes.values()):
            self._gpus_may_come = True
        self._resolved: dict[Resources, Resources] = {}
        self._max_in_flight: dict[Resources, int] = {}

    def exclude_node(self, node: str, reason: str) -> None:
        if node not in self._mismatched:
            self._note(f"Refused: {reason}")
        self._mismatched[node] = reason
        self.refresh()

    def exclude_node_for(self, pair: PairLabels, node: str, reason: str) -> None:
        if node not in self._excluded_for[pair]:
            self._note(f"Passing over a node for {pair[1]} on {pair[0]}: {reason}")
        self._excluded_for[pair][node] = reason
        self.refresh()

    def exclude_gpus(self, node: str, reason: str) -> None:
        if node not in self._bad_gpus:
            self._note(f"Passing over the GPUs of a node, where {reason}")
        self._bad_gpus.add(node)
        self.refresh()

    def resolve(self, request: Resources) -> Resources:
        """Give a flexible request a GPU if a node has one, or if an autoscaler may yet bring one."""
        if request.gpus is not None:
            return request
        if request not in self._resolved:
            with_gpu, without = (request.model_copy(update={"gpus": gpus}) for gpus in (1, 0))
            # After one bad GPU, the autoscaler is no longer waited for.
            may_come = self._gpus_may_come and not (self._bad_gpus or self._has_given_up_on_gpus)
            self._resolved[request] = with_gpu if may_come or self._slots(request, with_gpu) else without
        return self._resolved[request]

    def reserve(self, request: Resources, pair: PairLabels, alone: bool) -> Reservation:
        """Decide what to ask of Ray. A cell that must run `alone` reserves all CPUs of the largest node that fits."""
        resources, excluded = self._resolve_for(request, pair), self._excluded_for[pair].keys()
        amounts = _amounts(resources)
        if alone:
            sizes = (self._nodes[node]["CPU"] for node in self._slots(request, resources).keys() - excluded)
            amounts["CPU"] = max(sizes, default=amounts["CPU"])
        return Reservation(resources, amounts, frozenset(self._avoided(request, resources) | excluded))

    def max_in_flight(self, request: Resources) -> int:
        """Return how many such cells to submit: enough that no worker idles, and that an autoscaler sees a demand."""
        if request not in self._max_in_flight:
            slots = sum(self._slots(request, self.resolve(request)).values())
            if not self._jobs:
                extra = _EXTRA_FOR_AUTOSCALER if self._has_autoscaler else _EXTRA_IN_FLIGHT
                self._max_in_flight[request] = 2 * slots + extra
            elif self._has_autoscaler:
                self._max_in_flight[request] = slots + 1  # no more, since a cell that waits takes up one of the jobs
            else:
                self._max_in_flight[request] = max(slots, 1)
        return self._max_in_flight[request]

    def why_excluded(self, request: Resources, pair: PairLabels) -> str | None:
        """Return a reason if this problem and method have proved unable to run on every node that is large enough."""
        return self._why_all_excluded(request, self._resolve_for(request, pair), pair)

    def _resolve_for(self, request: Resources, pair: PairLabels) -> Resources:
        """Resolve a request, but give a flexible one no GPU if this pair cannot run on any node that has one."""
        resources = self.resolve(request)
        if request.gpus is None and self._why_all_excluded(request, resources, pair):
            return request.model_copy(update={"gpus": 0})
        return resources

    def _why_all_excluded(self, request: Resources, resources: Resources, pair: PairLabels) -> str | None:
        excluded = self._excluded_for[pair]
        nodes = self._slots(request, resources) if excluded else {}
        return excluded[next(iter(nodes))] if nodes and nodes.keys() <= excluded.keys() else None

    def expire_requests(self, waiting: Collection[Resources]) -> dict[Resources, str]:
        """Return the requests that have fitted no node for too long, each with the reason.

        A flexible request falls back to CPUs instead.
        """
        now, before, expired = time.monotonic(), self._unschedulable_since, {}
        unschedulable = [request for request in waiting if not self._slots(request, self.resolve(request))]
        self._unschedulable_since = {request: before.get(request, now) for request in unschedulable}
        for request, resources in [(request, self.resolve(request)) for request in unschedulable]:
            patience = self._patience_with(resources)
            if request not in before and patience:
                self._note(f"No node has {resources} for a cell; waiting up to {patience:g} s for one (--patience)")
            if now - self._unschedulable_since[request] < patience:
                continue
            if request.gpus is None and resources.gpus:
                self._note("No node with a GPU has come, so the cells that would gain from one run on CPUs")
                self._has_given_up_on_gpus = True
                del self._unschedulable_since[request]
                self.refresh()
            else:
                expired[request] = self._why_unschedulable(resources)
        return expired

    def _avoided(self, request: Resources, resources: Resources) -> set[str]:
        return self._mismatched.keys() | (self._bad_gpus if request.gpus is None and resources.gpus else set())

    def _slots(self, request: Resources, resources: Resources) -> dict[str, int]:
        """Return how many such cells each usable node can run at once, leaving out the nodes that can run none."""
        avoided = self._avoided(request, resources)
        slots = {name: _slots_on(resources, node) for name, node in self._nodes.items() if name not in avoided}
        return {name: number for name, number in slots.items() if number}

    def _patience_with(self, resources: Resources) -> float:
        if self._cluster.is_local:
            return 0.0
        if self._patience is not None:
            return self._patience
        if self._node_types is None or any(_slots_on(resources, node) for node in self._node_types):
            return AUTOSCALER_PATIENCE
        return 0.0 if self._mismatch(resources) else PATIENCE  # waiting does not mend a node's code

    def _mismatch(self, resources: Resources) -> str | None:
        reasons = (why for name, why in self._mismatched.items() if _slots_on(resources, self._nodes.get(name, {})))
        return next(reasons, None)

    def _why_unschedulable(self, resources: Resources) -> str:
        if reason := self._mismatch(resources):
            return reason
        most = {key: max((node.get(key, 0) for node in self._nodes.values()), default=0) for key in _amounts(resources)}
        if not most["CPU"]:
            return "the cluster has no worker node; start one"
        return (
            f"no node can meet the request for {resources} (the most on any node is {most['CPU']:g} CPU, "
            f"{most['GPU']:g} GPU and {most['memory'] / 1e9:.1f} GB of memory); add a node, or lower `resources`"
        )


def _amounts(resources: Resources) -> dict[str, float]:
    return {"CPU": resources.cpus or 1, "GPU": resources.gpus or 0, "memory": resources.memory or 0}


def _slots_on(resources: Resources, node: Amounts) -> int:
    """Return how many such cells the node can run at once."""
    return min(int(node.get(key, 0) / need + 1e-9) for key, need in _amounts(resources).items() if need)
