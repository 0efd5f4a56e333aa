"""Making a small call cheap.

The dispatcher, the checks and the planning of a call take many times as long as a small product.
So a plain tensor (see `compat.is_plain`) goes around the dispatcher, and a plan is remembered for
each shape.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_REMEMBERED = 1024  # Bounds the plans' memory when shapes keep changing.


def entries_held(x: Tensor) -> int:
    """The entries of the storage from the tensor's first on. Sharded training frees storages."""
    return x.untyped_storage().nbytes() // x.itemsize - int(x.storage_offset())


def entries_reached(x: Tensor) -> int:
    return 1 + sum((size - 1) * step for size, step in zip(x.shape, x.stride(), strict=True))


def three_axes(x: Tensor, dim: int) -> Tensor | None:
    """``x`` as (outer, length, inner), if that needs no copy."""
    try:
        return x.view(math.prod(x.shape[:dim]), x.shape[dim], -1)
    except RuntimeError:
        return None


def remembering(
    general: Callable[..., Any], prepare: Callable[..., Any], varying: int
) -> Callable[..., Any]:
    """``general(x, dim, *args)``, through a plan from the second call with the same sizes on.

    ``prepare`` takes the same arguments, which ``general`` has accepted. It returns None, or a
    function of ``x`` and the first ``varying`` of ``args``.
    """
    plans: dict[tuple[Any, ...], Any] = {}

    def implementation(x: Tensor, dim: int, *args: Any) -> Any:
        sizes = (
            x.shape,
            x.stride(),
            x.dtype,
            x.device,
            dim,
            args[varying:],
            torch.get_num_threads(),
        )
        plan, reach = plans.get(sizes, (None, 0))
        if plan is not None and entries_held(x) >= reach:
            return plan(x, *args[:varying])
        result = general(x, dim, *args)
        if sizes not in plans and x.dtype in (torch.float32, torch.float64) and x.numel():
            if len(plans) >= _REMEMBERED:
                plans.clear()
            plans[sizes] = prepare(x, dim, *args), entries_reached(x)
        return result

    return implementation
