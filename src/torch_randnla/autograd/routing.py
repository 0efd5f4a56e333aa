"""Routing and packing, written in ops whose graph shows where each example's rows go.

A grouped product hides which expert saw which row, and has no kernel in float64. Packing and
unpacking copy one slice at a time, so that their derivatives cost the square of the length.
"""

from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.decompositions import replaces


def _grouped_mm(
    input: Tensor,
    mat2: Tensor,
    offs: Tensor | None = None,
    bias: Tensor | None = None,
    out_dtype: torch.dtype | None = None,
) -> Tensor:
    """Rows up to ``offs[0]`` times ``mat2[0]``, the next ones times ``mat2[1]``, and so on."""
    if offs is None or bias is not None or (input.ndim, mat2.ndim) != (2, 3):
        return _GROUPED_MM(input, mat2, offs=offs, bias=bias, out_dtype=out_dtype)
    *groups, unused = input.split_with_sizes(_sizes([*offs.tolist(), len(input)]))
    parts = [x @ weight for x, weight in zip(groups, mat2.unbind(), strict=True) if len(x)]
    if len(unused) or not parts:
        parts.append(input.new_zeros(len(unused), mat2.shape[2]))
    return torch.cat(parts).to(out_dtype or input.dtype)


def _sizes(ends: list[int]) -> list[int]:
    return [end - start for start, end in zip([0, *ends], ends, strict=False)]


_GROUPED_MM: Any = getattr(torch, "_grouped_mm", None)
if _GROUPED_MM is not None:
    replaces(_GROUPED_MM)(_grouped_mm)


def _packed_places(batch_sizes: Tensor, device: torch.device) -> tuple[Tensor, ...]:
    """The step and the sequence of each row of packed data."""
    sequences = torch.arange(int(batch_sizes[0]), device=batch_sizes.device)
    return (sequences < batch_sizes[:, None]).nonzero().to(device).unbind(1)


@replaces(torch._pack_padded_sequence)
def _pack(input: Tensor, lengths: Tensor, batch_first: bool) -> tuple[Tensor, Tensor]:
    data, batch_sizes = torch._pack_padded_sequence(input.detach(), lengths, batch_first)
    if input.requires_grad:
        steps, sequences = _packed_places(batch_sizes, input.device)
        data = input[sequences, steps] if batch_first else input[steps, sequences]
    return data, batch_sizes


@replaces(torch._pad_packed_sequence)
def _unpack(
    data: Tensor, batch_sizes: Tensor, batch_first: bool, padding_value: float, total_length: int
) -> tuple[Tensor, Tensor]:
    arguments = batch_sizes, batch_first, padding_value, total_length
    padded, lengths = torch._pad_packed_sequence(data.detach(), *arguments)
    if data.requires_grad:
        steps, sequences = _packed_places(batch_sizes, data.device)
        padded = padded.index_put((sequences, steps) if batch_first else (steps, sequences), data)
    return padded, lengths
