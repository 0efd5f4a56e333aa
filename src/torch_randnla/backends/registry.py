"""Registering an op, and choosing its implementation by device.

The low-level ``Library`` interface is used because ``torch.library.custom_op`` is several times
slower per call and imports the compiler.
"""

import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_randnla.compat import CUDAGRAPH_UNSAFE
from torch_randnla.core.precision import full_precision

NAMESPACE = "torch_randnla"
LIBRARY = torch.library.Library(NAMESPACE, "DEF")

# A CUDA graph would freeze the seed, which is read on the host.
_TAGS = (torch.Tag.pt2_compliant_tag, *CUDAGRAPH_UNSAFE)

Kernel = Callable[..., Any]


class BackendUnavailableError(RuntimeError):
    """A compiled backend cannot run here. Raised before anything is written."""


@functools.cache
def _load(backend: str, path: str) -> Kernel:
    module, function = path.split(":")
    try:
        return getattr(importlib.import_module(f"{__package__}.{backend}.{module}"), function)
    except ImportError as error:
        raise BackendUnavailableError(str(error)) from error


class ByDevice:
    """One function with an implementation for each device, chosen by its first argument.

    ``cpu`` and ``cuda`` are ``"module:function"`` within the package of that name, imported on
    first use. Other devices, and a backend that cannot run, get ``reference``.
    """

    unavailable: set[str] = set()  # noqa: RUF012

    def __init__(self, reference: Kernel, cpu: str | None = None, cuda: str | None = None) -> None:
        self.reference = full_precision(reference)
        self.paths = {"cpu": cpu, "cuda": cuda}

    def __call__(self, x: Tensor, *args: Any) -> Any:
        backend = backend_of(x)
        path = self.paths.get(backend)
        if path is not None and backend not in self.unavailable:
            try:
                return _load(backend, path)(x, *args)
            except BackendUnavailableError as error:
                self.unavailable.add(backend)
                warnings.warn(
                    f"The compiled {backend} kernels cannot run ({error}). Using plain torch "
                    "instead, which gives the same results more slowly.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return self.reference(x, *args)


def backend_of(x: Tensor) -> str:
    return "cpu" if x.is_cpu else "cuda" if x.is_cuda else "reference"


def define_op(name: str, schema: str, implementation: Kernel, fake: Kernel) -> Any:
    """Register ``torch.ops.torch_randnla.<name>``, with no derivative, and return it.

    ``schema`` is like ``"(Tensor x, int n) -> Tensor"``. ``implementation``, usually a `ByDevice`,
    sees plain tensors only, and ``fake`` returns an empty result of the right shape and strides.
    """
    LIBRARY.define(name + schema, tags=_TAGS)
    LIBRARY.impl(name, implementation, "CompositeExplicitAutograd")
    torch.library.register_fake(f"{NAMESPACE}::{name}", fake, lib=LIBRARY)
    return getattr(getattr(torch.ops, NAMESPACE), name).default
