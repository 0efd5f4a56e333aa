"""A linear layer that records the same autograd nodes on every device."""

import torch
import torch.nn.functional as F
from torch import Tensor


def linear_as_product(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear`. Apple's GPUs record it as one node, where the others record its product."""
    plain = input.layout == weight.layout == torch.strided and not input.is_nested
    if input.device.type in ("cpu", "cuda") or not plain or weight.ndim != 2:
        return F.linear(input, weight, bias)
    rows = input if input.ndim == 2 else input.reshape(input.shape[:-1].numel(), input.shape[-1])
    out = rows @ weight.t() if bias is None else torch.addmm(bias, rows, weight.t())
    return out if input.ndim == 2 else out.view(*input.shape[:-1], len(weight))
