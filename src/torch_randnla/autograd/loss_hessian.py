"""The Hessian Λ of a loss in the model's outputs.

It belongs to an op that is the last nonlinear step on the way to the loss. With J the Jacobian of
that op's input, it adds the Gauss-Newton term J'ΛJ to the Hessian. It is read from the graph, so
that label smoothing, class weights, masks and hand-written losses need no cases of their own.
"""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Graph, Op, Port, backward
from torch_randnla.autograd.nodes import signed
from torch_randnla.autograd.op_table import (
    ELEMENTWISE,
    LOSSES,
)
from torch_randnla.core.precision import to_device, wide
from torch_randnla.core.random import Stream

#: How many of the likeliest classes get a direction of their own.
_PIVOTS = 16
#: How many of those directions are made orthogonal.
_ROTATED = 5


def _root(x: Tensor) -> Tensor:
    """The square root of the positive part, with a finite gradient at zero."""
    if not x.requires_grad:
        return x.clamp_min(0).sqrt()
    return torch.where(x > 0, x, 1).sqrt() * (x > 0)


def times_root(z: Any, curvature: Tensor) -> Tensor:
    """z times the root of a constant diagonal curvature."""
    return z * curvature.detach().nan_to_num(0, 0, 0).clamp_min(0).sqrt()


class LossHessian:
    """Λ at the tensor ``port``, as the difference of two positive semidefinite parts."""

    def __init__(self, op: Op, port: Port) -> None:
        self.op, self.port, self.edge = op, port, port.edge
        self.indefinite = False
        #: The number of blocks on the diagonal of Λ.
        self.rows = math.prod(port.shape)

    def multiply(self, t: Tensor) -> Tensor:
        """Λt."""
        raise NotImplementedError

    def probe(self, rng: Stream, sign: int, paired: bool = False) -> Tensor:
        """A random u whose covariance is the part of Λ with this sign.

        With ``paired``, successive draws may be made to cancel some of each other's noise. That
        pays where a sample comes from one row of the outputs, and not from a sum over many.
        """
        raise NotImplementedError

    def signs(self) -> int:
        """The number of signs that the probes of both parts draw."""
        return math.prod(self.port.shape) * (1 + self.indefinite)

    def whitened(self) -> Tensor | None:
        """F'z for the input z and a root FF' = Λ, with its graph; None if z was not saved.

        Where an op saved only its result, that has the same Jacobian after a rescaling.
        """
        return None

    def difficulty(self) -> tuple[Tensor, Tensor] | None:
        """The sizes of Λ and of the squared gradient, by entry or by row, if they are known."""
        return None


def _rotation(p: Tensor, later: Tensor, lengths: Tensor) -> Tensor:
    """The orthogonal Q that turns the leading columns L of the factor below into orthogonal ones.

    Signs on orthogonal directions add almost no variance. Any Q leaves the covariance as it is, so
    the unlikely classes are left out of L'L.
    """
    count = min(_ROTATED, p.shape[-1] - 1)
    tails = (p[..., None, :] / later[..., :count, None]).triu(1)
    columns = torch.eye(*tails.shape[-2:], dtype=p.dtype, device=p.device) - tails
    columns *= (lengths / lengths[..., :1])[..., :count, None].clamp_min(1e-4)
    # An accelerator takes many small eigenproblems one by one, and waits for each.
    gram = (columns @ columns.mT).nan_to_num_().cpu()
    return to_device(torch.linalg.eigh(gram).eigenvectors, p.device)


class SoftmaxHessian(LossHessian):
    """Λ = weight·(diag p - pp') along ``dim``, for each position on the other axes."""

    def __init__(self, op: Op, port: Port, cotangent: Tensor) -> None:
        super().__init__(op, port)
        if op.kind == "LogSoftmax":
            self.dim = signed(op.saved("dim"))
            self.log_p = wide(op.saved("result"))
            self.weight = -wide(cotangent).sum(self.dim, keepdim=True)
            self._slope = (wide(cotangent) * self.log_p.exp()).sum(self.dim, keepdim=True).detach()
        else:
            self.dim = signed(op.saved("dim")[0])
            self.log_p = wide(op.saved("self")).log_softmax(self.dim)
            self.weight = wide(cotangent if op.saved("keepdim") else cotangent.unsqueeze(self.dim))
            self._slope = torch.zeros_like(self.weight)
        self.indefinite, self.rows = bool((self.weight < 0).any()), self.weight.numel()
        self._factor: tuple[Tensor, ...] | None = None
        self._rotation: Tensor | None = None
        self._agreement: dict[int, Tensor] = {}

    def multiply(self, t: Tensor) -> Tensor:
        p = self.log_p.exp()
        return (t - (p * t).sum(self.dim, keepdim=True)) * p * self.weight

    def _pivoted_factor(self) -> tuple[Tensor, ...]:
        """The Cholesky factor of diag p - pp' in closed form (Tanabe and Sagae, 1992).

        With the classes in falling order and P_k the probability of class k or a later one, column
        k is sqrt(p_k P_k+1 / P_k) (e_k - p_later / P_k+1). None of them suffers cancellation.
        """
        log_p = self.log_p.movedim(self.dim, -1)
        floor = math.log(torch.finfo(log_p.dtype).tiny) / 2
        top, order = log_p.topk(min(_PIVOTS, log_p.shape[-1]))
        # The floor keeps the ratios below finite, and adds less than rounding does.
        p = top.clamp_min(floor).exp()
        root_rest = (log_p / 2).exp().scatter(-1, order, 0.0)
        rest = root_rest.square().sum(-1, keepdim=True) + math.exp(floor)
        later = torch.cat((p[..., 1:], rest), -1).flip(-1).cumsum(-1).flip(-1)
        lengths = (p * later / (p + later)).sqrt()
        return order, p, later, lengths, root_rest, rest

    def _paired(self, signs: Tensor, sign: int) -> Tensor:
        """In every second draw, reverse the product of the last two signs, the longest columns'.

        That product often holds most of a sample's noise. It cancels in a pair, where two
        independent draws would hide it from the error bar half of the time.
        """
        before = self._agreement.pop(sign, None)
        if before is None:
            self._agreement[sign] = signs[..., -2:].prod(-1, keepdim=True)
            return signs
        return torch.cat((signs[..., :-1], -before * signs[..., -2:-1]), -1)

    def probe(self, rng: Stream, sign: int, paired: bool = False) -> Tensor:
        if self._factor is None:
            self._factor = self._pivoted_factor()
        order, p, later, lengths, root_rest, rest = self._factor
        scale = _root(sign * self.weight).movedim(self.dim, -1)
        signs = rng.signs(p.shape, p)
        # A rotation that moved with the weights would be missing from the trace's gradient.
        if paired and not p.requires_grad and p.shape[-1] > 2:
            if self._rotation is None:
                self._rotation = _rotation(p, later, lengths)
            count = self._rotation.shape[-1]
            turned = (self._rotation * self._paired(signs[..., :count], sign)[..., None, :]).sum(-1)
            signs = torch.cat((turned, signs[..., count:]), -1)
        along = signs * lengths * scale
        owed = (along / later).cumsum(-1)
        top = along - p * torch.nn.functional.pad(owed[..., :-1], (1, 0))
        u = root_rest
        if u.shape[-1] > _PIVOTS:
            # Among the remaining classes, sqrt(p)∘s less its mean has the right covariance.
            t = root_rest * rng.signs(u.shape, u) * scale
            u = t.addcmul(root_rest.square(), owed[..., -1:] + t.sum(-1, True) / rest, value=-1)
        return u.scatter(-1, order, top).movedim(-1, self.dim)

    def traces(self) -> Tensor:
        """tr Λ for each position, with ``dim`` kept."""
        # One less the largest probability would cancel, so that it is found as the others' sum.
        largest, place = self.log_p.max(self.dim, keepdim=True)
        p = self.log_p.exp().scatter_(self.dim, place, 0.0)
        rest = p.sum(self.dim, keepdim=True)
        return self.weight * (rest * (1 + largest.exp()) - p.square_().sum(self.dim, keepdim=True))

    def signs(self) -> int:
        pivots = _PIVOTS * self.rows if self.log_p.shape[self.dim] > _PIVOTS else 0
        return super().signs() + pivots * (1 + self.indefinite)

    def whitened(self) -> Tensor:
        z = self.op.saved("result" if self.op.kind == "LogSoftmax" else "self")
        p = self.log_p.detach().exp()
        return times_root(z - (p * z).sum(self.dim, keepdim=True), self.weight * p)

    def difficulty(self) -> tuple[Tensor, Tensor]:
        p = self.log_p.detach().exp()
        weight = self.weight.detach().abs()
        agreement = p.square_().sum(self.dim, keepdim=True)
        # With a one-hot target y, |p - y|² = |p|² - 2p'y + 1.
        misfit = (agreement + 1) * weight.square() - 2 * weight * self._slope.abs()
        return weight * (1 - agreement).clamp_min(0), misfit.clamp_min(0)


class DiagonalHessian(LossHessian):
    """Λ = diag(``curvature``), for an elementwise op."""

    def __init__(self, op: Op, port: Port, cotangent: Tensor) -> None:
        super().__init__(op, port)
        with torch.enable_grad():
            (slope,) = backward([Port(op, 0).edge], [cotangent], [self.edge])
        assert slope is not None
        curvature = None
        if slope.requires_grad:
            (curvature,) = backward([slope], [torch.ones_like(slope)], [self.edge])
        self.curvature = wide(torch.zeros_like(slope) if curvature is None else curvature)
        self.indefinite = bool((self.curvature < 0).any())
        self._slope = wide(slope.detach())

    def multiply(self, t: Tensor) -> Tensor:
        return self.curvature * t

    def traces(self) -> Tensor:
        return self.curvature

    def probe(self, rng: Stream, sign: int, paired: bool = False) -> Tensor:
        return _root(sign * self.curvature) * rng.signs(self.curvature.shape, self.curvature)

    def whitened(self) -> Tensor | None:
        op, name = self.op, "self" if self.op.inputs[0] else "target"
        if op.kind == "Exp":
            return times_root(rate := op.saved("result"), self.curvature / rate / rate)
        z = op.saved(name) if op.has(name) else None
        fits = z is not None and z.shape == self.port.shape
        return times_root(z, self.curvature) if fits else None

    def difficulty(self) -> tuple[Tensor, Tensor]:
        return self.curvature.detach().abs(), self._slope.square()


class CriterionHessian(LossHessian):
    """Λ of any criterion, by autograd. ``slope`` is the gradient at ``leaf``, with its graph."""

    def __init__(self, op: Op, port: Port, leaf: Tensor, slope: Tensor) -> None:
        super().__init__(op, port)
        self.leaf, self.slope, self.indefinite = leaf, slope, True
        self._pair: tuple[Tensor, Tensor] | None = None

    def multiply(self, t: Tensor) -> Tensor:
        roots = [self.slope] if self.slope.requires_grad else []
        (product,) = backward(roots, [t.to(self.leaf.dtype)], [self.leaf])
        return torch.zeros_like(t) if product is None else product

    def probe(self, rng: Stream, sign: int, paired: bool = False) -> Tensor:
        """With u± = (s ± Λs)/2 for one s, the mean of u₊u₊' - u₋u₋' is Λ."""
        if sign > 0 or self._pair is None:
            s = rng.signs(self.leaf.shape, wide(self.leaf))
            product = self.multiply(s)
            # Any scale gives the same difference. Equal sizes lose the fewest digits to it.
            scale = float(product.detach().abs().mean()) ** 0.5 or 1.0
            self._pair = s * scale, product / scale
        return (self._pair[0] + sign * self._pair[1]) / 2


def _hessian_type(op: Op) -> type[SoftmaxHessian | DiagonalHessian] | None:
    port = op.ports[0]
    if len(set(op.ports)) != 1 or not all(port.shape) or port.dtype.is_complex:
        return None
    if op.kind == "LogSoftmax" or (op.kind == "Logsumexp" and len(op.saved("dim")) == 1):
        return SoftmaxHessian if port.shape else None
    # Both are elementwise even where the input is broadcast, since autograd sums over the copies.
    return DiagonalHessian if op.kind in LOSSES or op.kind in ELEMENTWISE else None


def find_loss_hessians(graph: Graph, among: Collection[Op] | None = None) -> list[LossHessian]:
    """Those of the graph's last nonlinear steps that are known. Grad mode gives them a graph."""
    found = [(op, kind) for op in graph.last_nonlinear() if (kind := _hessian_type(op))]
    found = [(op, kind) for op, kind in found if among is None or op in among]
    with torch.no_grad():
        cotangents = backward(*graph.seeds(), [Port(op, 0).edge for op, _ in found])
    return [
        kind(op, op.ports[0], cotangent)
        for (op, kind), cotangent in zip(found, cotangents, strict=True)
        if cotangent is not None
    ]


def is_penalty(hessian: LossHessian) -> bool:
    """Whether it is that of an elementwise function of a parameter, like a weight penalty."""
    return isinstance(hessian, DiagonalHessian) and hessian.port.op.kind == "AccumulateGrad"
