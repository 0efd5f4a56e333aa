"""The ops behind the sketches.

Each takes ``(x, dim, seed, transposed, rows, start, stop, *options)`` and multiplies axis ``dim``
of ``x`` by a `Window` of a random matrix. The seed is a tensor on the CPU: reading it never waits
for a GPU, and a new seed does not make ``torch.compile`` compile again.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_randnla.backends.linear import register_linear
from torch_randnla.backends.reference import dense as _dense
from torch_randnla.backends.reference import fourier as _fourier
from torch_randnla.backends.reference import hadamard as _hadamard
from torch_randnla.backends.reference import khatri_rao as _khatri_rao
from torch_randnla.backends.reference import sampled as _sampled
from torch_randnla.backends.reference import sparse_sign as _sparse_sign
from torch_randnla.backends.registry import ByDevice, Kernel, define_op
from torch_randnla.backends.shortcut import entries_held, entries_reached, remembering
from torch_randnla.backends.window import Window
from torch_randnla.compat import is_plain
from torch_randnla.core.memory import check_fits

REAL_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
DTYPES = (*REAL_DTYPES, torch.complex64, torch.complex128)
# Kernels hold a row of the sketch in 31 bits, and positions in the random stream in 63.
MAX_ROWS = 2**31 - 1
MAX_COLUMNS = 2**48  # Leaves room in 64 bits for the positions of a column's words.

_WINDOW = "Tensor x, int dim, Tensor seed, bool transposed, SymInt rows, SymInt start, SymInt stop"


def _check_tensor(x: Tensor, dim: int) -> None:
    if x.dtype not in DTYPES:
        raise TypeError(f"The input must have one of the dtypes {DTYPES}, but has {x.dtype}.")
    if not 0 <= dim < x.ndim:
        raise ValueError(f"dim must be between 0 and {x.ndim - 1}, but got {dim}.")


def _along(x: Tensor, dim: int, length: int, real: bool, kernel: Kernel, *args: Any) -> Tensor:
    """Run a kernel on axis ``dim``. A real matrix sees a complex number as two real ones."""
    shape = x.shape
    result = (*shape[:dim], length, *shape[dim + 1 :])
    check_fits("The result", result, x.dtype, x.device, "Ask for a smaller one.")
    if x.numel() == 0 or length == 0:
        return x.new_zeros(result)
    if entries_held(x) < entries_reached(x):
        raise ValueError("The input's storage has been freed. Gather or allocate it first.")
    split = real and x.is_complex()
    parts = torch.view_as_real(x) if split else x
    y = kernel(parts.reshape(math.prod(shape[:dim]), shape[dim], -1), *args)
    y = torch.view_as_complex(y.view(*result, 2)) if split else y.view(result)
    # Autograd forbids changing in place a view that was made inside an op.
    return y.detach()


def _no_plan(*args: Any) -> None:
    return None


def _bypassing(op: Any, implementation: Kernel) -> Kernel:
    def call(x: Tensor, *args: Any) -> Any:
        return implementation(x, *args) if is_plain(x) else op(x, *args)

    return call


def _define_sketch(
    name: str,
    options: str,
    kernel: Kernel,
    check: Callable[..., bool],
    prepare: Kernel | None = None,
    real: bool = True,
) -> Kernel:
    """``check(window, *options)`` guards the kernels, which trust their arguments.

    ``prepare(x, dim, window, *options)`` may return the product as a function of (x, seed).
    """

    def product(x: Tensor, dim: int, *args: Any) -> Tensor:
        window, options = Window(*args[:5]), args[5:]
        _check_tensor(x, dim)
        if not (
            0 < window.rows <= MAX_ROWS
            and 0 <= window.start <= window.stop <= MAX_COLUMNS
            and x.shape[dim] == (window.rows if window.transposed else window.width)
            and check(window, *options)
        ):
            raise ValueError(f"{name} cannot apply {window}, {options} to shape {tuple(x.shape)}.")
        return _along(x, dim, window.out_length, real, kernel, window, *options)

    def plan(x: Tensor, dim: int, *args: Any) -> Any:
        window = Window(*args[:5])
        return prepare(x, dim, window, *args[5:]) if prepare and window.width else None

    def fake(x: Tensor, dim: int, *args: Any) -> Tensor:
        return x.new_empty(*x.shape[:dim], Window(*args[:5]).out_length, *x.shape[dim + 1 :])

    def adjoint(y: Tensor, dim: int, seed: Tensor, transposed: bool, *args: Any) -> Tensor:
        if real:
            return op(y, dim, seed, not transposed, *args)
        return op(y.conj_physical(), dim, seed, not transposed, *args).conj_physical()

    implementation = remembering(product, plan, 1) if prepare else product
    op = define_op(name, f"({_WINDOW}, {options}) -> Tensor", implementation, fake)
    register_linear(op, adjoint)
    return _bypassing(op, implementation)


def is_power_of_two(n: int) -> bool:
    return n > 0 and n & (n - 1) == 0


sparse_sign = _define_sketch(
    "sparse_sign",
    "int nnz",
    ByDevice(_sparse_sign.product, cpu="sparse_sign:product", cuda="sparse_sign:product"),
    lambda window, nnz: 0 < nnz <= window.rows,
    ByDevice(_no_plan, cpu="sparse_sign:prepare"),
)
srht = _define_sketch(
    "srht",
    "SymInt padded",
    ByDevice(_hadamard.srht, cpu="srht:product", cuda="srht:product"),
    lambda window, padded: is_power_of_two(padded) and max(window.rows, window.stop) <= padded,
    ByDevice(_no_plan, cpu="srht:prepare"),
)
dense = _define_sketch(
    "dense",
    "bool gaussian, SymInt columns",
    ByDevice(_dense.product),
    lambda window, gaussian, columns: window.stop <= columns,
    _dense.prepare,
)
srft = _define_sketch(
    "srft",
    "SymInt columns",
    ByDevice(_fourier.srft),
    lambda window, columns: max(window.rows, window.stop) <= columns,
    real=False,
)
sampled = _define_sketch(
    "sampled",
    "SymInt columns, int nnz, int factors, Tensor? cumulative",
    ByDevice(_sampled.product),
    lambda window, columns, nnz, factors, cumulative: window.stop <= columns and nnz > 0,
)
khatri_rao = _define_sketch(
    "khatri_rao",
    "SymInt[] sizes, int first_mode",
    ByDevice(_khatri_rao.product),
    lambda window, sizes, first_mode: window.stop <= math.prod(sizes),
)

_transform = ByDevice(_hadamard.transform, cpu="hadamard:transform", cuda="hadamard:transform")


def _check_hadamard(x: Tensor, dim: int) -> None:
    _check_tensor(x, dim)
    if not is_power_of_two(x.shape[dim]):
        raise ValueError(f"The length must be a power of two, but is {x.shape[dim]}.")


def _hadamard_product(x: Tensor, dim: int) -> Tensor:
    _check_hadamard(x, dim)
    return _along(x, dim, x.shape[dim], True, _transform, False)


def _hadamard_in_place(x: Tensor, dim: int) -> None:
    _check_hadamard(x, dim)
    if not x.is_contiguous():
        raise ValueError("hadamard_ needs a contiguous tensor.")
    _along(x, dim, x.shape[dim], True, _transform, True)


def _define_hadamard(name: str, schema: str, general: Kernel, fake: Kernel, in_place: bool) -> Any:
    prepare = ByDevice(_no_plan, cpu="hadamard:prepare")
    implementation = remembering(general, lambda x, dim: prepare(x, dim, in_place), 0)
    op = define_op(name, schema, implementation, fake)
    if not in_place:
        register_linear(op, op)
    return _bypassing(op, implementation)


hadamard = _define_hadamard(
    "hadamard",
    "(Tensor x, int dim) -> Tensor",
    _hadamard_product,
    lambda x, dim: x.new_empty(x.shape),
    in_place=False,
)
hadamard_ = _define_hadamard(
    "hadamard_",
    "(Tensor(a!) x, int dim) -> ()",
    _hadamard_in_place,
    lambda x, dim: None,
    in_place=True,
)
