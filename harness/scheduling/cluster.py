"""The one module that talks to Ray: starting or joining a cluster, and calls on it."""

import logging
import os
import pickle
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, chdir, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import yaml

from harness.cell.output import MOST_BYTES, SCRATCH, as_stored
from harness.errors import InputError, RunError
from harness.scheduling import local_ray

T = TypeVar("T")
R = TypeVar("R")

Amounts = Mapping[str, float]
"""Of "CPU", "GPU" and "memory"."""
Call = Any
"""A running generator, as `Cluster.submit` returns it."""

_CRASH_RETRIES = 2
_CONNECT_SECONDS = 5
_FETCH_SECONDS = 30
_OBJECT_STORE_BYTES = 500 * 2**20


@dataclass(frozen=True)
class Placed:
    """The first message of every call."""

    node: str


@dataclass(frozen=True)
class Crashed:
    cause: str
    node_lost: bool = False


@dataclass(frozen=True)
class Unusable:
    """The worker cannot even read the call."""

    reason: str


def cluster_address(address: str | None) -> str | None:
    """The cluster to join, or None to start one here."""
    address = address or os.environ.get("RAY_ADDRESS") or None
    return None if address == "local" else address


@contextmanager
def connect(address: str | None, find_gpus: Callable[[], Sequence[str]] = tuple) -> Iterator["Cluster"]:
    """Join the cluster at this address, or start Ray here with the GPUs of these ids and stop it afterwards."""
    address = cluster_address(address)
    ray = _import_ray(loopback=address is None)
    if ray.is_initialized():
        if address not in (None, "auto", joined := ray.get_runtime_context().gcs_address):
            raise InputError(f"cannot join {address}: this process is connected to Ray at {joined} already")
        yield Cluster(ray, is_local=False)  # the caller's own, and theirs to stop
        return
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, handler := signal.getsignal(signal.SIGTERM))
        if address is None:
            gpus = find_gpus()
            try:
                _start(ray, stack, gpus)
            except Exception as error:
                raise RunError(f"Ray did not start: {error}\n--serial runs without it.") from error
        else:
            _join(ray, address, stack)
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray installs its own
        yield Cluster(ray, is_local=address is None)


def _import_ray(loopback: bool) -> Any:
    if "ray" not in sys.modules:
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    with local_ray.environment(local_ray.BEFORE_IMPORT if loopback else {}):
        import ray

    return ray


def _start(ray: Any, stack: ExitStack, gpus: Sequence[str]) -> None:
    from ray._private import ray_constants
    from ray._private.authentication_test_utils import reset_auth_token_state
    from ray._private.utils import get_num_cpus

    # Ray reads this as it is imported, which the caller may have done before us.
    stack.callback(setattr, ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER)
    ray_constants.ENABLE_RAY_CLUSTER = False
    folder = stack.enter_context(local_ray.private_folder())
    announce_start = stack.enter_context(local_ray.janitor(folder))
    stack.callback(reset_auth_token_state)
    stack.enter_context(local_ray.environment({**local_ray.BEFORE_IMPORT, **local_ray.fresh_token()}))
    reset_auth_token_state()
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else sys.maxsize
    stack.callback(ray.shutdown)
    visible = {"CUDA_VISIBLE_DEVICES": ",".join(gpus)} if gpus else {}
    # Ray puts the working folder first on the workers' import path, where a methods.py would shadow ours.
    with local_ray.environment(local_ray.for_ray_processes(folder) | visible), chdir(folder):
        ray.init(
            address="local",
            num_cpus=max(1, min(allowed, int(get_num_cpus(override_docker_cpu_warning=True)))),
            num_gpus=len(gpus),
            resources={"TPU": 0},
            object_store_memory=_OBJECT_STORE_BYTES,
            _memory=local_ray.memory_of_slurm_job(),
            include_dashboard=False,
            logging_level=logging.ERROR,
            _temp_dir=str(folder),
        )
    announce_start()


def _join(ray: Any, address: str, stack: ExitStack) -> None:
    if "://" in address:
        raise InputError(
            f"--address {address}: give the head's HOST:PORT or `auto`, and run on a node of the cluster "
            "(with `ray exec` or `ray job submit`); Ray Client cannot run a sweep"
        )
    try:
        if address != "auto":
            # Ray itself would keep trying for minutes.
            host, _, port = address.rpartition(":")
            if not (host and port.isdecimal() and int(port) < 2**16):
                raise ValueError("an address is HOST:PORT, or `auto`")
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        stack.callback(ray.shutdown)
        with chdir(stack.enter_context(tempfile.TemporaryDirectory(prefix="jpo"))):
            ray.init(address=address, logging_level=logging.ERROR)
    except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise InputError(f"cannot join the Ray cluster at {address}: {error}") from None


def _entry_point(directory: str | None) -> Callable[[bytes], Iterator[Any]]:
    """A function that travels by value and needs nothing of ours, so that any worker can answer."""
    real_home, scratch = local_ray.REAL_HOME, SCRATCH

    def jpobench(payload: bytes) -> Iterator[Any]:
        import ray

        yield ray.get_runtime_context().get_node_id()
        os.environ["HOME"] = os.environ.get(real_home) or os.path.expanduser("~")
        os.environ[scratch] = ray._private.worker.global_worker.node.get_session_dir_path()
        with suppress(OSError, TypeError):
            os.chdir(directory)  # type: ignore[arg-type]
        try:
            function, argument = pickle.loads(payload)
        except Exception as error:
            yield (socket.gethostname(), repr(error))
            return
        for message in function(argument):
            yield [message]

    return jpobench


class Cluster:
    def __init__(self, ray: Any, is_local: bool) -> None:
        self._ray = ray
        self.is_local = is_local
        entry = _entry_point(os.getcwd())
        self._on_cpu = ray.remote(max_retries=0)(entry)
        # An environment of their own keeps the workers that hold a GPU apart from the others.
        self._on_gpu = ray.remote(max_retries=0, runtime_env={"env_vars": {"JPOBENCH_GPU_WORKER": "1"}})(entry)

    def nodes(self) -> dict[str, Amounts]:
        with self._reachable():
            return {node["NodeID"]: node["Resources"] for node in self._ray.nodes() if node["Alive"]}

    def node_types(self) -> list[Amounts] | None:
        """What an autoscaler can add: an empty list if there is none, None if it does not say."""
        if self.is_local:
            return []
        # `ray up` leaves its configuration on the head, with each type's resources filled in.
        with suppress(OSError, yaml.YAMLError, KeyError, TypeError):
            config = yaml.safe_load(Path("~/ray_bootstrap_config.yaml").expanduser().read_text())
            kinds = (kind for kind in config["available_node_types"].values() if kind.get("max_workers", 1))
            return [{"memory": sys.maxsize, **kind["resources"]} for kind in kinds]
        with self._reachable():
            is_managed = any(node.get("Labels", {}).get("ray.io/node-group") for node in self._ray.nodes())
        return None if is_managed or "KUBERAY_GEN_RAY_START_CMD" in os.environ else []

    def submit(
        self,
        function: Callable[[T], Iterator[Any]],
        argument: T,
        needs: Amounts,
        avoid: Collection[str] = (),
        node: str | None = None,
    ) -> Call:
        """Run a generator function on a worker. `receive` gives what it yields."""
        options: dict[str, Any] = {"num_cpus": needs["CPU"], "num_gpus": needs["GPU"]}
        if needs["memory"]:
            options["memory"] = int(needs["memory"])
        if node or avoid:
            options["label_selector"] = {"ray.io/node-id": node or f"!in({','.join(sorted(avoid))})"}
        remote = self._on_gpu if needs["GPU"] else self._on_cpu
        return remote.options(**options).remote(pickle.dumps((function, argument)))

    def receive(self, calls: Collection[Call], seconds: float) -> list[tuple[Call, Any]]:
        """The next message of each call that has one, waiting this long for the first."""
        ready, _ = self._ray.wait(list(calls), timeout=seconds)
        if ready:
            ready, _ = self._ray.wait(list(calls), num_returns=len(calls), timeout=0)
        return [(call, self._next_message(call)) for call in ready]

    def cancel(self, call: Call) -> None:
        self._ray.cancel(call, force=True)  # a plain cancel misses code that is blocked

    def output_left_on(self, node: str, file: str) -> str | None:
        """What a worker had printed when it was killed, if its node still answers."""
        size = MOST_BYTES

        def jpobench_output() -> bytes:  # travels by value, so that its worker imports nothing
            with open(file, "rb") as stream:
                head = stream.read(size)
                stream.seek(max(size, os.path.getsize(file) - size))
                tail = stream.read(size)
            os.unlink(file)
            return head + tail

        remote = self._ray.remote(num_cpus=0, max_retries=0, label_selector={"ray.io/node-id": node})
        call = remote(jpobench_output).remote()
        try:
            return as_stored(self._ray.get(call, timeout=_FETCH_SECONDS))
        except self._ray.exceptions.RayError:
            self._ray.cancel(call)
            return None

    def address_of(self, node: str) -> str:
        with self._reachable():
            (found,) = (entry for entry in self._ray.nodes() if entry["NodeID"] == node)
        return f"{found['NodeManagerHostname']} ({found['NodeManagerAddress']}, {node[:6]})"

    def _next_message(self, call: Call) -> Any:
        errors = self._ray.exceptions
        try:
            message = self._ray.get(next(call))
        except (errors.NodeDiedError, errors.ObjectLostError, errors.LocalRayletDiedError):
            return Crashed("its node was lost", node_lost=True)
        except errors.OutOfMemoryError:
            return Crashed("its node ran out of memory; reserve more with resources.memory")
        except (errors.WorkerCrashedError, StopIteration):
            return Crashed("its worker process died (it exited, crashed or was killed)")
        except errors.RayError as error:
            return Crashed(f"{type(error).__name__}: {str(error).strip().splitlines()[-1]}")
        if isinstance(message, tuple):
            return Unusable(
                f"the worker on {message[0]} has another version of jpobench than the driver, or none "
                f"({message[1]}); install the same version on every node"
            )
        return Placed(message) if isinstance(message, str) else message[0]

    @contextmanager
    def _reachable(self) -> Iterator[None]:
        try:
            yield
        except (self._ray.exceptions.RayError, OSError) as error:
            raise RunError(f"the Ray cluster no longer answers: {error}") from error


def map_remote(function: Callable[[T], R], arguments: Iterable[T], address: str | None = None) -> Iterator[R]:
    """`map` on one CPU per call, in the order of the arguments. Crashes are retried, exceptions raised."""
    with connect(address) as cluster:
        ray, real_home = cluster._ray, local_ray.REAL_HOME

        @ray.remote(num_cpus=1, max_retries=_CRASH_RETRIES)
        def jpobench(argument: T) -> R:
            os.environ["HOME"] = os.environ.get(real_home) or os.path.expanduser("~")
            return function(argument)

        calls = (jpobench.remote(argument) for argument in arguments)
        window = 16 + 4 * int(sum(node.get("CPU", 0) for node in cluster.nodes().values()))
        pending = list(islice(calls, window))
        while pending:
            yield ray.get(pending.pop(0))
            pending += islice(calls, 1)
