"""What an iteration tells the host, in as few reads as possible.

Each read waits for a GPU to finish all its work. So an iteration gathers what it must decide on
into one tensor, and small matrices stay on the host once they are there.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_randnla.core.precision import in_double


def on_host(x: Tensor) -> Tensor:
    """A small tensor in double precision on the host, with its graph."""
    return in_double(x.cpu())


def count_each(*masks: Tensor) -> list[int]:
    """How many entries are true in each of these masks of one shape, in one read."""
    # Under torch.func, an older torch gives single numbers but no list.
    return [int(count) for count in torch.stack(masks).sum(dim=1).cpu()]


def multiply_active(
    multiply: Callable[[Tensor], Tensor], X: Tensor, active: Tensor, count: int
) -> Tensor:
    """The product with the ``active`` columns, of which there are at most ``count``.

    Only ``count`` columns are multiplied, and the rest of the result is zero.
    """
    if count == X.shape[1]:
        return multiply(X)
    index = (~active).to(torch.uint8).argsort(stable=True)[:count]
    Y = torch.zeros_like(X)
    Y[:, index] = multiply(X[:, index])
    return Y
