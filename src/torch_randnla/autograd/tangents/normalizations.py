"""The rules of the softmax and of the fused norms."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_randnla.autograd.op_table import BATCH_NORMS
from torch_randnla.autograd.tangents.terms import Rule, Task, Terms


def softmax_rule(task: Task) -> Rule | None:
    """With u = t - p·t, the term is Σ c u² for c = p∘(g - p·g), or c = -p Σg for a logarithm."""
    op, port = task.op, task.port(0)
    y, logarithm = op.saved("result"), op.kind == "LogSoftmax"
    if not port.shape or y.dtype != port.dtype:
        return None
    axis, p, c = task.axis(op.saved("dim")), y.exp() if logarithm else y, None
    if task.gradients:
        g = task.gradients[0]
        c = p * -g.sum(axis, keepdim=True) if logarithm else op.node(g)

    def rule(tangents: Mapping[int, Tensor], terms: Terms) -> Sequence[Tensor | None]:
        t = tangents[0]
        u = p * t
        torch.sub(t, u.sum(axis, keepdim=True), out=u)
        if c is not None:
            weighted = c * u
            if terms.seeds is not None:
                total = weighted[0].sum(axis, keepdim=True)
                terms.seed(port, weighted[0].addcmul(p, total, value=-1))
            if terms.totals is not None:
                terms.add(port, weighted.mul_(u))
        return (u.mul_(p) if task.pushes and not logarithm else u,)

    return rule


class _Standardization:
    """z = r (x - mean x) over some axes of a view of x, and the gain and bias that follow it."""

    def __init__(self, task: Task) -> None:
        op = task.op
        x, mean, r = (op.saved(name) for name in ("input", "result1", "result2"))
        self.shape, rank = tuple(x.shape), x.ndim
        self.fixed = op.kind in BATCH_NORMS and not op.saved("training")
        self.view, self.axes = self.shape, (-rank, *range(2 - rank, 0))
        self.gain_shape = (1, x.shape[1] if rank > 1 else 1, *[1] * (rank - 2))
        if op.kind == "NativeLayerNorm":
            self.axes = tuple(range(-len(op.saved("normalized_shape")), 0))
            self.gain_shape = (*[1] * (rank - len(self.axes)), *self.shape[self.axes[0] :])
        elif op.kind == "NativeGroupNorm":
            self.view, self.axes = (*mean.shape, x.shape[1] // mean.shape[1], -1), (-2, -1)
            self.view = (*self.view[:-1], math.prod(self.shape[2:]))
            self.gain_shape = (1, *self.view[1:3], 1)
        elif self.fixed:
            variance = op.saved("running_var") + op.saved("eps" if op.has("eps") else "epsilon")
            mean, r = op.saved("running_mean"), variance.rsqrt()
        kept = [1 if k - len(self.view) in self.axes else n for k, n in enumerate(self.view)]
        self.r, weight = r.view(kept).to(x.dtype), op.saved("weight")
        self.gain = None if weight is None else weight.view(self.gain_shape).to(x.dtype)
        needed = not self.fixed or 1 in task.slots
        self.z = (x.reshape(self.view) - mean.view(kept).to(x.dtype)).mul_(self.r) if needed else x

    def project(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The change in z along t, over r, and the mean of z∘t."""
        u = self.z * t
        along = u.mean(self.axes, keepdim=True)
        torch.sub(t, t.mean(self.axes, keepdim=True), out=u)
        return u.addcmul_(self.z, along, value=-1), along

    def curvature(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """The number c and the vector s for which t'Mt = c (u·t) + 2 mean(z∘t) (s·t)."""
        g = g.reshape(self.view)
        u, along = self.project(g if self.gain is None else g * self.gain)
        scale = -self.r.square()
        return along * scale, u.mul_(scale)


def norm_rule(task: Task) -> Rule | None:
    op = task.op
    if 1 in task.slots and op.behind(0) & op.behind(1):
        return None
    norm = _Standardization(task)
    z, axes, port = norm.z, norm.axes, op.inputs[0]
    bent = task.gradients and 0 in task.slots and not norm.fixed
    curvature = norm.curvature(task.gradients[0]) if task.gradients and bent else None

    def second_order(t: Tensor, u: Tensor, along: Tensor, terms: Terms) -> None:
        assert curvature is not None and port is not None
        c, s = curvature
        if terms.seeds is not None:
            product = (u[0] * c).addcmul_(s, along[0])
            product.addcmul_(z, (s * t[0]).mean(axes, keepdim=True))
            terms.seed(port, product.reshape(norm.shape))
        if terms.totals is not None:
            terms.add(port, (u * c).addcmul_(s, along, value=2).mul_(t).reshape(-1, *norm.shape))

    def of_input(t: Tensor, terms: Terms) -> Tensor:
        if norm.fixed:
            return t * (norm.r if norm.gain is None else norm.r * norm.gain)
        u, along = norm.project(t)
        if curvature is not None:
            second_order(t, u, along, terms)
        return u.mul_(norm.r) if norm.gain is None else u.mul_(norm.r).mul_(norm.gain)

    def rule(tangents: Mapping[int, Tensor], terms: Terms) -> Sequence[Tensor]:
        probes = len(tangents[task.slots[0]])
        if 0 in tangents:
            out = of_input(tangents[0].reshape(probes, *norm.view), terms)
        else:
            out = z.new_zeros(probes, *norm.view)
        if 1 in tangents:
            out.addcmul_(z, tangents[1].reshape(probes, *norm.gain_shape))
        if 2 in tangents:
            out += tangents[2].reshape(probes, *norm.gain_shape)
        return (out.reshape(probes, *norm.shape),)

    return rule
