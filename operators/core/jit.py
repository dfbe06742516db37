"""Compilation with numba, cached on disk."""

import hashlib
import inspect
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral
from numba.extending import intrinsic
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
A = TypeVar("A", Floats, Ints)
F = TypeVar("F", bound=Callable[..., Any])

# The value of a global name that only `specialise` gives a meaning.
UNBOUND: Any = None

_LIBRARIES = ("builtins", "math", "numba", "numpy")  # known by name alone
_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_specialised: dict[object, object] = {}

# Asked before a kernel is compiled for a call from Python. It may give a function to call instead.
stand_in: ContextVar[Callable[["Kernel"], Callable[..., Any] | None] | None] = ContextVar(
    "stand_in", default=None
)


def kernel(function: F) -> F:
    """Compile on first use. Division by zero gives inf or NaN, as in numpy."""
    return _compile(function, {})


def specialise(template: F, **parts: Any) -> F:
    """Compile a plain function with some of its global names bound to other kernels or to scalars.

    This is how kernels are composed: numba can cache and inline a kernel that is called by a global
    name, and can do neither for one that is passed as an argument.
    """
    key = (template, *sorted(parts.items()))
    if key not in _specialised:
        _specialised[key] = _compile(template, parts)
    return cast(F, _specialised[key])


def _compile(function: F, parts: dict[str, Any]) -> F:
    names = {**function.__globals__, **parts} if parts else function.__globals__
    copy = types.FunctionType(function.__code__, names, argdefs=function.__defaults__)
    return cast(F, Kernel(copy, targetoptions=dict(_OPTIONS)))


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """numba files a kernel under its name, and notices edits to its own file only.

    So the name gets a digest of all that is compiled into the kernel. That waits for the first use,
    when the globals that it refers to exist.
    """

    named = False

    def cache_folder(self) -> Path | None:
        with global_compiler_lock:
            if not self.named:
                digest = hashlib.sha256(repr(list(_contents(self, (), []))).encode()).hexdigest()
                self.py_func.__qualname__, self.named = f"{self.py_func.__name__}_{digest[:16]}", True
                with suppress(RuntimeError):  # no writable cache folder: compile in each process instead
                    self.enable_caching()
        return Path(self.stats.cache_path) if self.stats.cache_path else None

    def on_disk(self) -> bool:
        folder = self.cache_folder()
        return folder is not None and any(folder.glob(f"*.{self.py_func.__qualname__}-*.nbi"))

    def compile(self, signature: Any) -> Any:
        self.cache_folder()
        return super().compile(signature)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile a kernel again for each constant that another passes to it."""
        return super().get_call_template(tuple(map(unliteral, args)), kws)

    def _compile_for_args(self, *args: Any, **kws: Any) -> Any:
        """numba calls what this returns, when it has no compiled code for the arguments."""
        ask = stand_in.get()
        return (ask and ask(self)) or super()._compile_for_args(*args, **kws)


def _contents(value: Any, names: tuple[str, ...], seen: list[Any]) -> Iterator[Any]:
    """What numba would compile in for `value`, in whatever package. `names` are those that its user reads."""
    parts: list[Any] = []
    if isinstance(value, types.ModuleType):
        if (value, names) not in seen:
            seen.append((value, names))
            parts = [value.__name__, *(vars(value)[name] for name in names if name in vars(value))]
    elif isinstance(value, types.CodeType):
        parts = [value.co_code, value.co_names, value.co_consts]
    elif isinstance(value, tuple):
        parts = [len(value), getattr(value, "_fields", None), *value]
    elif isinstance(value, np.ndarray):
        yield value.dtype.descr, value.shape, value.tobytes()
    elif (
        not callable(value) or (getattr(value, "__module__", None) or "numpy").partition(".")[0] in _LIBRARIES
    ):
        yield getattr(value, "__name__", value)
    elif isinstance(function := inspect.unwrap(value), types.FunctionType):
        if function not in seen:
            seen.append(function)
            names = names_read(function.__code__)
            # Cached code imports the module of each kernel in it, so one that has moved is another.
            parts = [function.__module__, function.__code__, function.__defaults__]
            parts += [cell.cell_contents for cell in function.__closure__ or ()]
            parts += [function.__globals__.get(name) for name in names]
        yield seen.index(function)
    else:  # a class, such as a named tuple
        file = getattr(inspect.getmodule(value), "__file__", None)
        yield value.__module__, getattr(value, "__name__", value), file and Path(file).read_bytes()
    for part in parts:
        yield from _contents(part, names, seen)


def names_read(code: types.CodeType) -> tuple[str, ...]:
    inner = (names_read(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return sum(inner, code.co_names)


@kernel
def squared(x: float) -> float:
    """For kernels, where `x**2` would round otherwise when they run uncompiled."""
    return x * x


def _borrow(_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, value=arguments[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return array(array), generate


# A view that is not reference-counted, for an array that the caller keeps alive. Without it, each
# row handed to a kernel costs two atomic operations, which is more than most updates.
borrow = cast(Callable[[A], A], intrinsic(_borrow))
