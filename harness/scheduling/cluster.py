"""The one module that imports Ray: starting or joining a cluster, and running functions on it."""

import atexit
import ctypes
import logging
import os
import pickle
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, chdir, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import yaml

from harness.cell.messages import CodeMismatch
from harness.cell.output import SCRATCH
from harness.errors import InputError, RunError
from harness.scheduling import local_ray
from harness.scheduling.connection import Connection, head_lost, host_and_port

T = TypeVar("T")
R = TypeVar("R")

Amounts = Mapping[str, float]
"""Quantities of the resources "CPU", "GPU" and "memory"."""
NO_RESOURCES: Amounts = {"CPU": 0, "GPU": 0, "memory": 0}
"""A call that reserves nothing also runs on a busy node, and on a head that offers no CPU."""
Call = Any
"""A generator that runs on a worker, as `Cluster.submit` returns it."""

_CRASH_RETRIES = 2
_CONNECT_SECONDS = 5
_SHARED_BYTES = 2**16
_KEEP_THE_DRIVER_ALIVE = {"RAY_gcs_rpc_server_reconnect_timeout_s": str(10**6)}
"""By default Ray ends the driver's whole process, which may be a notebook, a minute after it has lost the head."""

_is_abandoned = False
"""Whether Ray was blocked when we tried to disconnect."""


@dataclass(frozen=True)
class Placed:
    """The first message of every call, which names its node."""

    node: str


@dataclass(frozen=True)
class Crashed:
    """The worker's process ended during the call. The code that it ran may be at fault."""

    reason: str
    out_of_memory: bool = False


@dataclass(frozen=True)
class Lost:
    """The call ended through a fault of the cluster."""

    reason: str


def cluster_address(address: str | None) -> str | None:
    """Return the address of the cluster to join, or None if Ray is to be started here."""
    address = address or os.environ.get("RAY_ADDRESS") or None
    return None if address == "local" else address


@contextmanager
def connect(address: str | None, find_gpus: Callable[[], Sequence[str]] = tuple) -> Iterator["Cluster"]:
    """Join the cluster at this address, or start Ray here with the GPUs of these ids and stop it afterwards."""
    global _is_abandoned
    if _is_abandoned:
        raise RunError("Ray cannot connect again in a process that has lost a cluster's head; start Python again")
    address = cluster_address(address)
    ray = _import_ray(loopback=address is None)
    session: AbstractContextManager[None]
    is_callers = ray.is_initialized()
    if is_callers:
        if address not in (None, "auto", joined := ray.get_runtime_context().gcs_address):
            raise InputError(f"cannot join {address}: this process is connected to Ray at {joined} already")
        session = nullcontext()
    elif address is None:
        session = _started(ray, find_gpus())
    else:
        session = _joined(ray, address)
    connection = Connection(session, ray.nodes)
    try:
        connection.open()
        yield Cluster(ray, connection, is_local=address is None and not is_callers)
    finally:
        if not connection.close() and not is_callers:
            _is_abandoned = True
            _skip_exit_handlers(ray)


def _skip_exit_handlers(ray: Any) -> None:
    """Keep a blocked Ray from hanging or crashing this process as it exits, which would replace its exit status."""
    atexit.unregister(ray.shutdown)
    libc = ctypes.CDLL(None)
    with suppress(AttributeError):  # only glibc has on_exit
        # This runs after Python has finished, and before the destructors of Ray's C++ objects.
        libc.on_exit(libc._exit, None)


def _import_ray(loopback: bool) -> Any:
    if "ray" not in sys.modules:
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    with local_ray.environment(local_ray.BEFORE_IMPORT if loopback else {}):
        import ray

    return ray


@contextmanager
def _started(ray: Any, gpus: Sequence[str]) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            _start(ray, stack, gpus)
        except Exception as error:
            raise RunError(f"Ray did not start: {error}", "\n--serial runs without it.") from error
        yield


def _start(ray: Any, stack: ExitStack, gpus: Sequence[str]) -> None:
    from joblib import cpu_count  # it respects both the process's affinity and a container's quota

    # Ray reads its loopback setting and its token once per process, and has no public way to change them.
    from ray._private import ray_constants
    from ray._private.authentication_test_utils import reset_auth_token_state

    stack.callback(setattr, ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER)
    ray_constants.ENABLE_RAY_CLUSTER = False
    folder = stack.enter_context(local_ray.private_folder())
    announce_start = stack.enter_context(local_ray.janitor(folder))
    stack.callback(reset_auth_token_state)
    settings = local_ray.BEFORE_IMPORT | local_ray.fresh_token() | _KEEP_THE_DRIVER_ALIVE
    stack.enter_context(local_ray.environment(settings))
    reset_auth_token_state()
    stack.callback(ray.shutdown)
    visible = {"CUDA_VISIBLE_DEVICES": ",".join(gpus)} if gpus else {}
    # Ray puts the working folder first on the workers' import path, where a methods.py would shadow ours.
    with local_ray.environment(local_ray.for_ray_processes(folder) | visible), chdir(folder):
        ray.init(
            address="local",
            num_cpus=cpu_count(),
            num_gpus=len(gpus),
            resources={"TPU": 0},
            object_store_memory=local_ray.OBJECT_STORE_BYTES,
            _memory=local_ray.memory_of_slurm_job(),
            include_dashboard=False,
            logging_level=logging.ERROR,
            _temp_dir=str(folder),
        )
    announce_start()


@contextmanager
def _joined(ray: Any, address: str) -> Iterator[None]:
    if "://" in address:
        raise InputError(
            f"--address {address}: give the head's HOST:PORT or `auto`, and run on a node of the cluster "
            "(with `ray exec` or `ray job submit`); Ray Client cannot run a sweep"
        )
    with ExitStack() as stack:
        try:
            if address == "auto":
                address = _find_head()
            _check_port(address)
            stack.enter_context(local_ray.environment(_KEEP_THE_DRIVER_ALIVE))
            stack.callback(ray.shutdown)
            with tempfile.TemporaryDirectory(prefix="jpo") as empty, chdir(empty):
                ray.init(address=address, logging_level=logging.ERROR)
        except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
            raise InputError(f"cannot join the Ray cluster at {address}: {error}") from None
        yield


def _find_head() -> str:
    """Return the address that `auto` stands for. Ray itself may take any of several, even one that does not answer."""
    from ray._private import services

    if (given := cluster_address(None)) not in (None, "auto"):
        return str(given)
    services.find_gcs_addresses.cache_clear()  # type: ignore[attr-defined]
    heads = []
    for address in sorted(services.find_gcs_addresses()):
        with suppress(OSError, ValueError):
            _check_port(address)
            heads.append(address)
    latest = services.find_bootstrap_address(None)  # `ray start` records it
    if latest and (latest in heads or not heads):
        return latest
    if len(heads) > 1:
        raise ValueError(f"several run on this machine, at {', '.join(heads)}; give one of them as the address")
    if not heads:
        raise ValueError("this machine is no node of a running cluster")
    return heads[0]


def _check_port(address: str) -> None:
    """Raise at once if nothing listens at this address. Ray itself would keep trying for minutes."""
    if not (endpoint := host_and_port(address)):
        raise ValueError("an address is HOST:PORT, or `auto`")
    socket.create_connection(endpoint, _CONNECT_SECONDS).close()


def _entry_point(directory: str) -> Callable[..., Iterator[Any]]:
    """Return the function that Ray runs. It is pickled by value, so that a worker without jpobench can answer."""
    real_home, scratch = local_ray.REAL_HOME, SCRATCH

    def jpobench(payload: bytes, *buffers: bytes) -> Iterator[tuple[str, Any]]:
        import ray

        context = ray.get_runtime_context()
        yield "placed", context.get_node_id()
        os.environ["HOME"] = os.environ.get(real_home) or os.path.expanduser("~")
        os.environ[scratch] = os.path.join(context.get_temp_dir(), context.get_session_name())
        with suppress(OSError):
            os.chdir(directory)
        try:
            function, argument = pickle.loads(payload, buffers=buffers)
        except Exception as error:
            yield "unreadable", (socket.gethostname(), repr(error))
            return
        for message in function(argument):
            yield "message", message

    return jpobench


def _is_small(large: list[pickle.PickleBuffer], buffer: pickle.PickleBuffer) -> bool:
    """Tell pickle whether to copy an array into the message. Large read-only ones are collected instead."""
    view = memoryview(buffer)
    if view.nbytes < _SHARED_BYTES or not view.readonly:
        return True
    large.append(buffer)
    return False


class Cluster:
    """A connected Ray cluster. What it says of its nodes is about a second old, and never needs a wait."""

    def __init__(self, ray: Any, connection: Connection, is_local: bool) -> None:
        self._ray, self._connection = ray, connection
        self.is_local = is_local
        self.check_head = connection.check
        self._stored: dict[int, tuple[object, Any]] = {}
        entry = _entry_point(os.getcwd())
        self._on_cpu = ray.remote(max_retries=0)(entry)
        # An environment of their own keeps the workers that hold a GPU apart from the others.
        self._on_gpu = ray.remote(max_retries=0, runtime_env={"env_vars": {"JPOBENCH_GPU_WORKER": "1"}})(entry)

    def nodes(self) -> dict[str, Amounts]:
        """Return the resources of each live node, by its id."""
        return {node["NodeID"]: node["Resources"] for node in self._connection.nodes if node["Alive"]}

    def dead_nodes(self) -> set[str]:
        return {node["NodeID"] for node in self._connection.nodes if not node["Alive"]}

    def node_name(self, node: str) -> str:
        (found,) = (entry for entry in self._connection.nodes if entry["NodeID"] == node)
        return f"{found['NodeManagerHostname']} ({found['NodeManagerAddress']}, {node[:6]})"

    def node_types(self) -> list[Amounts] | None:
        """Return what an autoscaler can add: an empty list if there is none, and None if it does not say."""
        if self.is_local:
            return []
        # `ray up` leaves its configuration on the head, with each type's resources filled in.
        with suppress(OSError, yaml.YAMLError, KeyError, TypeError):
            config = yaml.safe_load(Path("~/ray_bootstrap_config.yaml").expanduser().read_text())
            kinds = (kind for kind in config["available_node_types"].values() if kind.get("max_workers", 1))
            return [{"memory": sys.maxsize, **kind["resources"]} for kind in kinds]
        is_managed = any(node.get("Labels", {}).get("ray.io/node-group") for node in self._connection.nodes)
        return None if is_managed or "KUBERAY_GEN_RAY_START_CMD" in os.environ else []

    def submit(
        self,
        function: Callable[[T], Iterator[Any]],
        argument: T,
        needs: Amounts,
        avoid: Collection[str] = (),
        node: str | None = None,
    ) -> Call:
        """Run a generator function on a worker. `receive` returns what it yields."""
        self.check_head()
        options: dict[str, Any] = {"num_cpus": needs["CPU"], "num_gpus": needs["GPU"]}
        if needs["memory"]:
            options["memory"] = int(needs["memory"])
        if node or avoid:
            options["label_selector"] = {"ray.io/node-id": node or f"!in({','.join(sorted(avoid))})"}
        remote = self._on_gpu if needs["GPU"] else self._on_cpu
        buffers: list[pickle.PickleBuffer] = []
        payload = pickle.dumps((function, argument), protocol=5, buffer_callback=partial(_is_small, buffers))
        return remote.options(**options).remote(payload, *map(self._shared, buffers))

    def _shared(self, buffer: pickle.PickleBuffer) -> Any:
        """Return a reference to this buffer in Ray's object store, where it is put only once."""
        owner = memoryview(buffer).obj
        if id(owner) not in self._stored:
            self._stored[id(owner)] = owner, self._ray.put(bytes(buffer))
        return self._stored[id(owner)][1]

    def receive(self, calls: Collection[Call], seconds: float) -> Iterator[tuple[Call, Any]]:
        """Yield the next message of each call that has one, after waiting up to this long for the first."""
        if self._wait(calls, seconds):
            ready, _ = self._ray.wait(list(calls), num_returns=len(calls), timeout=0)
            yield from ((call, self._next_message(call)) for call in ready)

    def cancel(self, call: Call) -> None:
        self.check_head()
        self._ray.cancel(call, force=True)  # a plain cancel misses code that is blocked

    def map(self, function: Callable[[T], R], arguments: Iterable[T]) -> Iterator[R]:
        """Apply a function on one CPU per call, and yield the results in order. Crashes are retried."""
        real_home = local_ray.REAL_HOME

        @self._ray.remote(num_cpus=1, max_retries=_CRASH_RETRIES)
        def jpobench(argument: T) -> R:
            os.environ["HOME"] = os.environ.get(real_home) or os.path.expanduser("~")
            return function(argument)

        calls = (jpobench.remote(argument) for argument in arguments)
        window = 16 + 4 * int(sum(node.get("CPU", 0) for node in self.nodes().values()))
        pending = list(islice(calls, window))
        while pending:
            if self._wait(pending[:1], 1):
                yield self._ray.get(pending.pop(0))
                pending += islice(calls, 1)

    def _wait(self, calls: Collection[Call], seconds: float) -> bool:
        """Wait until a call is ready, and tell whether one is. Raises RunError if the head is lost meanwhile."""
        deadline = time.monotonic() + seconds
        while True:
            self.check_head()
            ready, _ = self._ray.wait(list(calls), timeout=min(seconds, 1))
            if ready or time.monotonic() >= deadline:
                return bool(ready)

    def _next_message(self, call: Call) -> Any:
        errors = self._ray.exceptions
        try:
            kind, content = self._ray.get(next(call))
        except errors.LocalRayletDiedError:
            raise head_lost("Ray has ended on the driver's own node") from None
        except (errors.NodeDiedError, errors.ObjectLostError):
            return Lost("its node was lost")
        except errors.OutOfMemoryError:
            return Crashed("its node ran out of memory", out_of_memory=True)
        except (errors.WorkerCrashedError, errors.TaskCancelledError, StopIteration):
            return Crashed("its worker process died (it exited, crashed or was killed)")
        except errors.RayError as error:
            reason = f"{type(error).__name__}: {str(error).strip().splitlines()[-1]}"
            return Crashed(reason) if isinstance(error, errors.RayTaskError) else Lost(reason)
        if kind == "unreadable":
            host, cause = content
            return CodeMismatch(
                f"the worker on {host} has another version of jpobench than the driver, or none "
                f"({cause}); install the same version on every node"
            )
        return Placed(content) if kind == "placed" else content


def map_remote(function: Callable[[T], R], arguments: Iterable[T], address: str | None = None) -> Iterator[R]:
    """Connect, and apply `Cluster.map`."""
    with connect(address) as cluster:
        yield from cluster.map(function, arguments)
