"""Attention as a product, a softmax and a product. The fused kernels have no second derivative."""

import types
from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_randnla.autograd.linear import linear_as_product
from torch_randnla.autograd.rewriting import replaces
from torch_randnla.core.precision import wide
from torch_randnla.core.threads import claim
from torch_randnla.core.undo import Scope, on_exit

_OP = torch.ops.aten.scaled_dot_product_attention


def switch_off_fused_kernels() -> None:
    """Until the `Scope` ends, unfuse the attention that no replacement reaches, as in TorchScript.

    The switches belong to the whole process, so this is the last resort.
    """
    backends = torch.backends.cuda
    claim([backends])
    for kernel in ("flash", "mem_efficient", "cudnn", "math"):
        switch = getattr(backends, f"enable_{kernel}_sdp")
        on_exit(switch, getattr(backends, f"{kernel}_sdp_enabled")())
        switch(kernel == "math")


def has_fused_attention(node_types: Iterable[type]) -> bool:
    return any(kind.__name__.startswith("ScaledDotProduct") for kind in node_types)


def _for_each_query_head(x: Tensor, heads: int) -> Tensor:
    if x.shape[-3] == heads:
        return x
    return x.unsqueeze(-3).expand(*x.shape[:-2], heads // x.shape[-3], -1, -1).flatten(-4, -3)


def _additive(mask: Tensor, like: Tensor) -> Tensor:
    if hasattr(mask, "_materialize"):
        mask = mask._materialize(like.device)
    if mask.dtype != torch.bool:
        return mask
    return like.new_zeros(mask.shape).masked_fill_(~mask, -torch.inf)


@replaces(F.scaled_dot_product_attention, _OP, _OP.default)
def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    if query.is_nested:
        options = {"scale": scale, "enable_gqa": enable_gqa}
        with Scope():
            switch_off_fused_kernels()
            return _OP(query, key, value, attn_mask, dropout_p, is_causal, **options)
    q, k, v = wide(query), wide(key), wide(value)
    if enable_gqa:
        k, v = _for_each_query_head(k, q.shape[-3]), _for_each_query_head(v, q.shape[-3])
    scale = max(q.shape[-1], 1) ** -0.5 if scale is None else scale
    scores = (q if scale == 1 else q * scale) @ k.mT
    if is_causal:
        scores = scores + scores.new_full(scores.shape[-2:], -torch.inf).triu_(1)
    if attn_mask is None:
        weights = scores.softmax(-1)
    else:
        # A query that may attend to nothing gives zeros.
        weights = torch._safe_softmax(scores + _additive(attn_mask, scores), -1)
    out = (F.dropout(weights, dropout_p) if dropout_p else weights) @ v
    return out.to(query.dtype) if query.itemsize < 4 else out


def _with_globals(function: Any, **names: Any) -> Any:
    """A copy of a function that finds other things under some global names."""
    code, defaults = function.__code__, function.__defaults__
    return types.FunctionType(code, function.__globals__ | names, argdefs=defaults)


# A mode sees this function, but not the attention and the linear layers that it calls.
replaces(F.multi_head_attention_forward)(
    _with_globals(
        F.multi_head_attention_forward,
        scaled_dot_product_attention=_attention,
        linear=linear_as_product,
        _in_projection=_with_globals(vars(F)["_in_projection"], linear=linear_as_product),
        _in_projection_packed=_with_globals(
            vars(F)["_in_projection_packed"], linear=linear_as_product
        ),
        has_torch_function=lambda tensors: False,
    )
)
