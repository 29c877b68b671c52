"""A torch device, "emu", that computes on the CPU and refuses what CUDA refuses. It says nothing of speed.

torch has one spare backend and never gives it back, so `install` belongs in a process of its own. There are as many
cards as CUDA_VISIBLE_DEVICES lists, and those in EMU_BROKEN fail as a card does that torch was not built for.
"""

import os
from collections import Counter
from functools import cache, partial
from types import SimpleNamespace

import torch
from torch.utils import backend_registration

aten = torch.ops.aten

TALLY = Counter()
"""Of "launches", and of "waits": copies in either direction, and results whose value or size the host needs."""
STATE = SimpleNamespace(card=0, is_spoilt=False)

_CROSSING = (aten._to_copy, aten.copy_)
_INDEXED = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_READ_BY_THE_HOST = (aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten._unique2)
_MAKERS = ("empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step", "eye", "eye.m")
_BROKEN = os.environ.get("EMU_BROKEN", "").split(",")
_registrations = []


class OnDevice(torch.Tensor):
    """A shell round the CPU tensor that holds the values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        shell = cls._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device="emu:0", **layout)
        shell.held = values
        return shell

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _execute(operation, *args, **kwargs or {})

    def __tensor_flatten__(self):
        """With this, Module.to replaces parameters whole."""
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return OnDevice(parts["held"])

    def __repr__(self):
        return f"OnDevice({self.held})"

    def tolist(self):
        return self.numpy(force=True).tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("a tensor on the device cannot become an array")
        return self.detach().cpu().numpy()


def _is_on_host(value):
    return isinstance(value, torch.Tensor) and not isinstance(value, OnDevice)


def _refuse_mixing(operation, args, kwargs):
    """CUDA takes only single numbers from the host, and indices into a tensor of its own."""
    kind = operation.overloadpacket
    operands = _leaves([(args[0], args[2:]) if kind in _INDEXED else args, *kwargs.values()])
    if any(isinstance(operand, torch.Generator) for operand in operands):
        raise RuntimeError(f"{operation}: a generator of the CPU cannot fill a tensor on the device")
    is_misplaced = (kind in _INDEXED or operation._schema.is_mutable) and _is_on_host(args[0])
    if kind not in _CROSSING and (is_misplaced or any(_is_on_host(value) and value.ndim for value in operands)):
        raise RuntimeError(f"{operation}: tensors on the device and on the CPU")


def _waits(operation, args, to_host):
    kind = operation.overloadpacket
    if kind in _INDEXED:
        return sum(_is_on_host(index) or index.dtype == torch.bool for index in args[1] if index is not None)
    return to_host or kind in _READ_BY_THE_HOST or (kind in _CROSSING and any(map(_is_on_host, args)))


def _execute(operation, *args, **kwargs):
    if STATE.is_spoilt:
        raise RuntimeError("device-side assert triggered")
    if _cards()[STATE.card] in _BROKEN:
        raise RuntimeError("no kernel image is available for execution on the device")
    _refuse_mixing(operation, args, kwargs)
    to_host = False
    if kwargs.get("device") is not None:
        to_host, kwargs["device"] = torch.device(kwargs["device"]).type == "cpu", torch.device("cpu")
    TALLY["waits"] += _waits(operation, args, to_host)
    TALLY["launches"] += not operation.is_view
    result = operation(*_bare(args), **{name: _bare(value) for name, value in kwargs.items()})
    if to_host:
        return result
    written = _leaves([args, *kwargs.values()]) if operation._schema.is_mutable else []
    return _shell_of(result, written)


def _leaves(value):
    return [leaf for item in value for leaf in _leaves(item)] if type(value) in (list, tuple) else [value]


def _bare(value):
    if type(value) in (list, tuple):
        return [_bare(item) for item in value]
    return value.held if type(value) is OnDevice else value


def _shell_of(values, written):
    if isinstance(values, list | tuple):
        return type(values)([_shell_of(item, written) for item in values])
    if not isinstance(values, torch.Tensor):
        return values
    for given in written:
        if given is values:
            return given
        if isinstance(given, OnDevice) and given.held is values:
            if given.shape != values.shape or given.stride() != values.stride():  # after resize_, squeeze_ or out=
                given.data = OnDevice(values)
            return given
    return OnDevice(values.resolve_conj().resolve_neg())


@cache
def _cards():
    """Read once in a process, as CUDA does."""
    return [card for card in os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",") if card]


class _Backend(backend_registration._DummyBackendModule):
    """What jpobench uses of torch.cuda."""

    def device_count(self):
        return len(_cards())

    def set_device(self, index):
        STATE.card = index

    def get_device_name(self, index=None):
        return f"Emulated {_cards()[STATE.card if index is None else index]}"

    def empty_cache(self):
        pass


def install():
    backend_registration._setup_privateuseone_for_python_backend("emu", _Backend())
    library = torch.library.Library("aten", "IMPL")
    _registrations.append(library)
    for name in (*_MAKERS, "linspace"):
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(aten, packet), overload or "default")
        library.impl(operation, partial(_execute, operation), "PrivateUse1")
    library.impl("_copy_from", lambda source, to, *_: _execute(aten.copy_.default, to, source), "PrivateUse1")
    torch.autograd.set_multithreading_enabled(False)  # autograd's threads for a device need streams
