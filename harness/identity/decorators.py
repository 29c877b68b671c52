"""Pickle reducers for functions that numba or functools has decorated.

The copy is decorated again, because the original's cache or machine code may date from before an edit.
"""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.compiler import Compiler
from numba.np.ufunc.dufunc import DUFunc
from numba.np.ufunc.gufunc import GUFunc
from numba.np.ufunc.ufuncbuilder import UFuncDispatcher

CACHED_FUNCTION = type(cache(len))
VECTORIZED = DUFunc | GUFunc | UFuncDispatcher
_UNPICKLABLE = {"CFunc": "cfunc", "StencilFunc": "stencil", "JitClassType": "jitclass"}
"""The names of numba's types that cannot be copied, each with the decorator that makes it."""


def refuse_unpicklable(value: Any) -> None:
    if type(value).__name__ in _UNPICKLABLE and type(value).__module__.startswith("numba."):
        raise TypeError(f"what numba's @{_UNPICKLABLE[type(value).__name__]} makes cannot be pickled")


def redecorate(decorator: Callable[..., Any], options: dict[str, Any], function: Any) -> Any:
    if decorator is numba.jit:
        function.__module__ = None  # otherwise numba looks for the function's globals in the module of that name
    return decorator(**options)(function)


def reduce_cached_property(descriptor: cached_property[Any]) -> tuple[Any, ...]:
    set_by_init = ("func", "lock", "__doc__", "__module__")
    state = {name: item for name, item in vars(descriptor).items() if name not in set_by_init}
    return type(descriptor), (descriptor.func,), state


def reduce_cached_function(wrapper: Any) -> tuple[Any, ...]:
    """Reduce a function that `lru_cache` has wrapped, with any attributes that were set on it later."""
    arguments = lru_cache, wrapper.cache_parameters(), wrapper.__wrapped__
    initial = vars(redecorate(*arguments)) | {"cache_parameters": wrapper.cache_parameters}
    added = {name: item for name, item in vars(wrapper).items() if name not in initial or initial[name] is not item}
    return (redecorate, arguments, added) if added else (redecorate, arguments)


def reduce_vectorized(ufunc: Any) -> tuple[Any, ...]:
    """Use numba's own reduction, but unpack its state, in which numba would pickle the user's modules by name."""
    rebuild, (packed,) = ufunc.__reduce__()
    states = packed.states | {"cache": False} if "cache" in packed.states else packed.states
    return rebuild, (SimpleNamespace(ctor=packed.ctor, states=states),)


def reduce_jitted(dispatcher: Any) -> tuple[Any, ...]:
    """Reduce a jitted function to one that compiles on demand. `compile_only` then restores its signatures."""
    options = {**dispatcher.targetoptions, "locals": dispatcher.locals}
    if (pipeline := dispatcher._compiler.pipeline_class) is not Compiler:  # numba has no public way to read this
        options["pipeline_class"] = pipeline
    return redecorate, (numba.jit, options, dispatcher.py_func)


def fixed_signatures(dispatcher: Any) -> tuple[Any, ...]:
    """Return the signatures to which a jitted function is restricted. There are none if it compiles on demand."""
    signatures = tuple(overload.signature for overload in dispatcher.overloads.values())
    if not dispatcher._can_compile:  # numba has no public way to read this
        return signatures
    _check_return_types(dispatcher, signatures)
    return ()


def compile_only(dispatcher: Any, signatures: tuple[Any, ...]) -> Any:
    for signature in signatures:
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


@lru_cache(maxsize=256)
def _check_return_types(dispatcher: Any, signatures: tuple[Any, ...]) -> None:
    """Raise TypeError if a copy, which infers its return types, would not return what this function does."""
    copy = numba.jit(**dispatcher.targetoptions, locals=dispatcher.locals)(dispatcher.py_func)
    for signature in signatures:
        copy.compile(signature.args)
        if (inferred := copy.overloads[signature.args].signature.return_type) != signature.return_type:
            raise TypeError(
                f"{dispatcher.__name__} was compiled to return {signature.return_type}, but its code now gives "
                f"{inferred}, and its decorator has no signature"
            )
