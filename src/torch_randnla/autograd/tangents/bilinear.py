"""The rules of matrix products and convolutions, attention's two products among them."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_randnla.autograd.op_table import CONVOLUTION_SETTINGS
from torch_randnla.autograd.tangents.terms import Rule, Task, Terms, with_rank


def _times(a: Tensor, b: Tensor, rank: int, onto: Tensor | None = None) -> Tensor:
    """a @ b for factors of this rank, either with the probes' axis, added in place to ``onto``."""
    if rank == 2 and b.ndim == 2:
        rows = a.flatten(0, 1)
        product = rows @ b if onto is None else onto.flatten(0, 1).addmm_(rows, b)
        return product.unflatten(0, a.shape[:2])
    probes = len(a if a.ndim > rank else b)
    # A loop costs less than the copies of the other factor that broadcasting would make.
    out = a.new_empty(probes, *a.shape[-rank:-1], b.shape[-1]) if onto is None else onto
    add = Tensor.addmm_ if rank == 2 else Tensor.baddbmm_
    for k in range(probes):
        x, y = (factor[k] if factor.ndim > rank else factor for factor in (a, b))
        add(out[k], x, y, beta=int(onto is not None))
    return out


def _sum(terms: Sequence[Tensor], shape: tuple[int, ...]) -> Tensor:
    """The product's tangent, which may be overwritten, plus that of its bias; or either alone."""
    total = terms[0] if len(terms) == 1 else terms[0].add_(terms[1])
    return total.expand(len(total), *shape)


def matmul_rule(task: Task) -> Rule | None:
    """y = c + ab, whose second-order term is 2 g·(t_a t_b)."""
    op = task.op
    (first, _), (second, _) = op.record.factors
    a = op.factor(0) if second in task.slots else None
    b = op.factor(1) if first in task.slots else None
    dense = all(x is None or x.layout == torch.strided for x in (a, b))
    if not dense or (op.coefficient(), op.coefficient("beta")) != (1, 1):
        return None
    g = task.gradients[0] if task.gradients and a is not None and b is not None else None
    shape, rank = op.shapes[0], len(op.shapes[0])

    def cross(g: Tensor, ta: Tensor, tb: Tensor, terms: Terms) -> None:
        if terms.seeds is not None:
            terms.seed(task.port(first), g @ tb[0].mT)
            terms.seed(task.port(second), ta[0].mT @ g)
        if terms.totals is None:
            return
        # Either factor gives the same term, and the smaller has fewer entries to sum.
        if ta.numel() <= tb.numel():
            terms.add(task.port(first), _times(g, tb.mT, rank).mul_(ta).sum(-1, True).mul_(2))
        else:
            terms.add(task.port(second), _times(ta.mT, g, rank).mul_(tb).sum(-2, True).mul_(2))

    def rule(tangents: Mapping[int, Tensor], terms: Terms) -> Sequence[Tensor | None]:
        if g is not None:
            cross(g, tangents[first], tangents[second], terms)
        if not task.pushes:
            return (None,)
        product = None if b is None else _times(tangents[first], b, rank)
        if a is not None:
            product = _times(a, tangents[second], rank, product)
        parts = [] if product is None else [product]
        if first == 1 and 0 in tangents:
            parts.append(with_rank(tangents[0], rank))
        return (_sum(parts, shape),)

    return rule


def convolution_rule(task: Task) -> Rule | None:
    op, shape = task.op, task.op.shapes[0]
    if task.gradients and {0, 1} <= set(task.slots):
        return None
    x, w = op.saved("input"), op.saved("weight")
    settings = [op.saved(name) for name in CONVOLUTION_SETTINGS.split()]

    def rule(tangents: Mapping[int, Tensor], terms: Terms) -> Sequence[Tensor]:
        parts = []
        if 0 in tangents:
            moved = torch.convolution(tangents[0].flatten(0, 1), w, None, *settings)
            parts.append(moved.unflatten(0, (-1, shape[0])))
        if 1 in tangents:
            moved = torch.stack([torch.convolution(x, t, None, *settings) for t in tangents[1]])
            parts = [_sum([*parts, moved], shape)]
        if 2 in tangents:
            parts.append(tangents[2].reshape(-1, 1, shape[1], *[1] * (len(shape) - 2)))
        return (_sum(parts, shape),)

    return rule
