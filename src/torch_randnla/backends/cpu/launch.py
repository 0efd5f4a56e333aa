"""Compiling a kernel, keeping it on disk, and running it on torch's threads."""

import array
import ctypes
import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, TypeAlias

import numba
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from torch_randnla.backends.cpu import machine
from torch_randnla.backends.cpu.simd import LINE_BYTES, Pointer, at
from torch_randnla.backends.registry import BackendUnavailableError
from torch_randnla.core.memory import check_fits

Indices: TypeAlias = Annotated[Any, "a pointer to int64"]

_OPTIONS = {"error_model": "numpy", "_nrt": False}
_ELEMENTS = {torch.float32: types.float32, torch.float64: types.float64}
_SIGNATURE = types.void(types.int64, types.int64, types.CPointer(types.int64))
_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)
# Threads take tasks in about this many turns each, so that a delayed thread holds up nobody.
_TURNS = 16
_REMEDY = "Use fewer out_features, or fewer threads."

device_function: Callable[[Callable[..., Any]], Any] = register_jitable(
    no_cfunc_wrapper=True, **_OPTIONS
)
inlined: Callable[[Callable[..., Any]], Any] = register_jitable(
    no_cfunc_wrapper=True, forceinline=True, **_OPTIONS
)


@intrinsic
def _claim(typing_context: Any, counter: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", *values, "monotonic")

    return types.int64(counter, count), generate


def _reader(record: Any) -> Any:
    """An instruction that reads a tuple of type ``record``, all of whose fields take 8 bytes."""

    @intrinsic
    def read(typing_context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = builder.bitcast(values[0], context.get_value_type(record).as_pointer())
            return builder.load(pointer)

        return record(address), generate

    return read


# Each kernel compiles its own copy of `_entry`, in which these two names are bound.
_body: Any = None
_read: Any = None


def _entry(thread: int, end: int, context: Pointer) -> None:
    scratch, arguments, tasks, turn, scratch_size = _read(at(context, 1))
    first = _claim(context, turn)
    while first < tasks:
        _body(first, min(first + turn, tasks), at(scratch, thread * scratch_size), *arguments)
        first = _claim(context, turn)


@intrinsic
def _call_entry(typing_context: Any, address: Any, thread: Any, context_address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, thread, context_address = values
        arguments = thread, thread, builder.inttoptr(context_address, address.type.as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.none(address, thread, context_address), generate


@functools.cache
def _team_member() -> Any:
    """What each of OpenMP's threads runs: it takes a number, and calls an `_entry` with it."""

    def member(team: Pointer) -> None:
        _call_entry(team[1], _claim(team, 1), team[2])

    return numba.cfunc(types.void(types.CPointer(types.int64)), **_OPTIONS)(member)


def _run_on_threads(threads: int, entry: int, context: int) -> None:
    if (parallel_for := machine.parallel_for()) is not None:
        parallel_for(0, threads, 1, entry, context)
    else:
        team = array.array("q", (0, entry, context))
        machine.openmp_parallel()(_team_member().address, team.buffer_info()[0], threads, 0)


def _numba_type(annotation: Any, element: Any) -> Any:
    if annotation is int:
        return types.int64
    if annotation is Pointer or annotation is Indices:
        return types.CPointer(element if annotation is Pointer else types.int64)
    fields = [_numba_type(field, element) for field in annotation.__annotations__.values()]
    return types.BaseTuple.from_types(fields, annotation)


@functools.cache
def _source_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]


class Kernel:
    """Decorates ``body(first, last, scratch, *arguments)``, which does tasks ``first:last``.

    Each argument is annotated as ``int``, `Pointer`, `Indices` or a named tuple of those, and is
    passed as integers. Tasks must write to separate places. ``scratch`` belongs to the thread,
    starts on a cache line and holds rubbish.
    """

    def __init__(self, body: Callable[..., None]) -> None:
        self._body = device_function(body)
        self._compiled: dict[torch.dtype, Any] = {}

    def _compile(self, dtype: torch.dtype) -> Any:
        if numba.config.DISABLE_JIT:
            raise BackendUnavailableError("NUMBA_DISABLE_JIT is set")
        element, body = _ELEMENTS[dtype], self._body
        parameters = list(inspect.signature(body).parameters.values())[3:]
        arguments = types.Tuple([_numba_type(p.annotation, element) for p in parameters])
        record = types.Tuple([types.CPointer(element), arguments, *[types.int64] * 3])
        bound = {**globals(), "_body": body, "_read": _reader(record)}
        entry = FunctionType(_entry.__code__, bound)
        # Numba names cache files after the function. It would not notice a change in another
        # module, and two processes that save different dtypes under one name can mix them up.
        module = body.__module__.rpartition(".")[2]
        entry.__qualname__ = f"{module}{body.__name__}_{element}_{_source_digest()}"
        try:
            compiled = numba.cfunc(_SIGNATURE, cache=True, **_OPTIONS)(entry)
        except numba.core.errors.NumbaError:
            raise
        except Exception:
            # The cache has nowhere to go, or is full or damaged.
            compiled = numba.cfunc(_SIGNATURE, **_OPTIONS)(entry)
        return self._compiled.setdefault(dtype, compiled)

    def bind(
        self, dtype: torch.dtype, threads: int, tasks: int, scratch_size: int, *trailing: int
    ) -> Callable[..., None]:
        """A function of the leading arguments that runs all tasks.

        ``scratch_size`` counts elements of ``dtype``.
        """
        address = (self._compiled.get(dtype) or self._compile(dtype)).address
        function, threads = _PROTOTYPE(address), min(threads, tasks)
        scratch_size += -scratch_size % LINE_BYTES
        scratch_bytes = threads * scratch_size * dtype.itemsize
        check_fits("The kernel's workspace", (scratch_bytes,), torch.uint8, machine.CPU, _REMEDY)
        turn = tasks if threads == 1 else -(-tasks // (_TURNS * threads))
        fixed = array.array("q", (*trailing, tasks, turn, scratch_size))

        def run(*leading: int) -> None:
            scratch = machine.scratch(scratch_bytes)
            context = array.array("q", (0, scratch.data_ptr(), *leading)) + fixed
            if threads == 1 or machine.forked:
                function(0, 1, context.buffer_info()[0])
            else:
                _run_on_threads(threads, address, context.buffer_info()[0])

        return run
