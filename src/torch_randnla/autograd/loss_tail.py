"""The Hessian Λ of a model's own loss, when that ends in no softmax or elementwise function.

A focal, Dice or CTC loss is some function without weights. So the model is taken to end with its
last layers, and all that follows them, the graph's tail, to be the loss.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_randnla.autograd.convex_terms import LAYERS, is_weight
from torch_randnla.autograd.graph import Graph, Op, Port, Term, backward, filled, holding
from torch_randnla.autograd.loss_hessian import LossHessian
from torch_randnla.autograd.op_table import NORMS
from torch_randnla.core.precision import wide
from torch_randnla.core.random import Stream


def _is_layer(op: Op) -> bool:
    """Whether it applies weights, be they chosen or frozen."""
    if op.kind == "AccumulateGrad" or op.kind in NORMS or (op.kind in LAYERS and op.is_linear()):
        return True
    return not op.top and any(is_weight(port.op) for port in op.ports)


def tail_of(graph: Graph) -> dict[Op, None]:
    """The ops that have no layer between them and the loss, the latest first."""
    tail: dict[Op, None] = {}
    for op in reversed(graph.ops):
        if all(consumer in tail for consumer, _ in op.consumers) and not _is_layer(op):
            tail[op] = None
    return tail


class Tail:
    """The second derivatives of a loss in several outputs, which it may couple."""

    def __init__(self, terms: Sequence[Term], ports: Sequence[Port]) -> None:
        # One output may feed another through the model, and that is no part of the loss.
        self._ends = list({port.op for port in ports if port.op.kind != "AccumulateGrad"})
        with torch.enable_grad(), holding(self._ends):
            seeds = [filled(*term) for term in terms]
            slopes = backward([term.edge for term in terms], seeds, [port.edge for port in ports])
        pairs = zip(ports, slopes, strict=True)
        self.slopes = {port: s for port, s in pairs if s is not None and s.requires_grad}
        self._pairs: dict[Port, tuple[Tensor, Tensor]] = {}
        self._unused: set[Port] = set()

    def multiply(self, tangents: dict[Port, Tensor]) -> dict[Port, Tensor]:
        """Λt at every output, for a t that is zero where it is not given."""
        roots = [self.slopes[port] for port in tangents]
        cotangents = [t.to(port.dtype) for port, t in tangents.items()]
        with holding(self._ends):
            found = backward(roots, cotangents, [port.edge for port in self.slopes])
        pairs = zip(self.slopes.items(), found, strict=True)
        return {port: wide(torch.zeros_like(s) if x is None else x) for (port, s), x in pairs}

    def probe(self, port: Port, rng: Stream, sign: int) -> Tensor:
        """As `CriterionHessian.probe`, with one s for all the outputs."""
        if not self._pairs or (sign > 0 and port not in self._unused):
            signs = {k: rng.signs(k.shape, wide(slope)) for k, slope in self.slopes.items()}
            products = self.multiply(signs)
            scale = torch.stack([x.abs().mean() for x in products.values()]).mean().sqrt()
            scale = torch.where(scale > 0, scale, 1)
            self._pairs = {k: (s * scale, products[k] / scale) for k, s in signs.items()}
            self._unused = set(signs)
        self._unused.discard(port)
        return (self._pairs[port][0] + sign * self._pairs[port][1]) / 2


class TailHessian(LossHessian):
    """One output's rows of a `Tail`'s Λ. Probe all of a tail's outputs in turn."""

    def __init__(self, op: Op, port: Port, tail: Tail) -> None:
        super().__init__(op, port)
        self.tail, self.indefinite = tail, True

    def multiply(self, t: Tensor) -> Tensor:
        """Λt for a t at this output alone; `products.multiply_together` has the coupling."""
        return self.tail.multiply({self.port: t})[self.port]

    def probe(self, rng: Stream, sign: int, paired: bool = False) -> Tensor:
        return self.tail.probe(self.port, rng, sign)


def tail_hessians(ops: dict[Op, None], terms: Sequence[Term]) -> list[LossHessian]:
    """Λ at each output of the model, for a loss with these terms and these ops in its tail."""
    ports = {p: op for op in ops for p in op.ports if p.op not in ops and all(p.shape)}
    tail = Tail(terms, list(ports))
    return [TailHessian(ports[port], port, tail) for port in tail.slopes]
