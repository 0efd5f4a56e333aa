"""One batch's loss, split into its Hessians in the model's outputs and the graph behind them."""

from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.convex_terms import data_terms
from torch_randnla.autograd.example_axis import candidate_layouts
from torch_randnla.autograd.graph import Graph, Op, Port, Term, backward
from torch_randnla.autograd.loss_hessian import (
    CriterionHessian,
    LossHessian,
    SoftmaxHessian,
    find_loss_hessians,
    is_penalty,
)
from torch_randnla.autograd.loss_tail import tail_hessians, tail_of
from torch_randnla.autograd.loss_weights import terms_of
from torch_randnla.autograd.nodes import upstream_first
from torch_randnla.autograd.op_table import (
    MATMULS,
    NORMS,
)
from torch_randnla.autograd.roots import cusp_terms
from torch_randnla.core import counter
from torch_randnla.curvature.batches import example_counts, map_tensors, tensors_of
from torch_randnla.curvature.objective import Evaluation, Objective, RecordedLoss
from torch_randnla.curvature.reduction import Reduction

CURVATURES = ("hessian", "gauss_newton", "empirical_fisher")
NOT_FINITE = (
    "A second derivative of the loss is NaN or Inf. Look for a square root, norm or logarithm "
    "taken at zero, or for an overflow."
)


def batch_seed(seed: int, rank: int, index: int) -> int:
    """The seed of the model's own draws on one batch."""
    return counter.derive_key(counter.derive_key(seed, rank), index)


def _joined(tensors: list[Tensor], count: int) -> Tensor:
    """The tensors side by side, with a row for each example if each has them on its first axis."""
    rows = count if all(x.ndim and len(x) % count == 0 for x in tensors) else 1
    parts = [x.reshape(rows, -1) for x in tensors]
    return parts[0].clone() if len(parts) == 1 else torch.cat(parts, dim=1)


def _refuse_third_order(objective: Objective) -> None:
    if objective.third_order:
        raise ValueError(
            "differentiable=True covers the Gauss-Newton trace of softmax and elementwise losses "
            'only. Use curvature="hessian" for this one.'
        )


def _with_cusps(terms: list[Term], recorded: RecordedLoss, params: list[Tensor]) -> list[Term]:
    return terms + cusp_terms(terms, recorded.roots, params) if recorded.roots else terms


def _criterion_alone(
    objective: Objective, evaluation: Evaluation, count: int, seed: int
) -> tuple[Tensor, Tensor, RecordedLoss]:
    """All the outputs as one matrix, a leaf that copies it, and the loss as a function of that."""
    _refuse_third_order(objective)
    attached = [x for x in tensors_of(evaluation.outputs) if x.requires_grad]
    with torch.enable_grad():
        outputs = _joined(attached, count)
        leaf = outputs.detach().requires_grad_()

    def stand_ins() -> Any:
        parts = iter(leaf.split([x.numel() // len(leaf) for x in attached], dim=1))

        def stand_in(x: Tensor) -> Tensor:
            return next(parts).reshape(x.shape).to(x.dtype, copy=True) if x.requires_grad else x

        return map_tensors(stand_in, evaluation.outputs)

    return outputs, leaf, objective.evaluate_criterion(stand_ins, evaluation.target, seed, leaf)


class HessianSplit:
    """The curvature of one batch: J'ΛJ for each of ``loss_hessians``, and for a Hessian the rest.

    Attributes:
        weight: The batch's weight in the loss of all the data.
        loss: Its loss, as a number.
        counts: The likely numbers of examples; empty if the criterion mixes them.
    """

    def __init__(
        self,
        objective: Objective,
        reduction: Reduction,
        seed: int,
        curvature: str,
        batch: Any,
        split: bool = True,
    ) -> None:
        evaluation = objective.evaluate(batch, seed)
        terms, self.weight = reduction.weigh(evaluation.loss, batch)
        self.loss, self.curvature = evaluation.loss.item(), curvature
        self.counts = example_counts(batch)
        terms = list(terms) if self.weight else []
        if curvature == "hessian":
            terms = _with_cusps(terms, evaluation, objective.params)
        self.graph = Graph(terms, objective.params)
        self.graph.owner = evaluation.loss
        self.loss_hessians: list[LossHessian] = []
        if self.weight and not evaluation.loss.requires_grad:
            raise ValueError(
                "The loss does not depend on the parameters through autograd. Look for detach() "
                "or no_grad in the model or the loss."
            )
        if not self.graph.ops:
            return
        _check(self.graph, objective)
        if curvature == "hessian":
            self.loss_hessians = find_loss_hessians(self.graph) if split else []
        elif evaluation.outputs is None and curvature == "gauss_newton":
            self._own_gauss_newton(objective, evaluation)
        elif evaluation.outputs is None:
            self._own_fisher(reduction.averages)
        elif curvature == "empirical_fisher" or not self._find_gauss_newton(evaluation):
            outputs, leaf, alone = _criterion_alone(objective, evaluation, self.counts[0], seed)
            terms = list(reduction.weigh(alone.loss, batch)[0])
            if curvature == "gauss_newton":
                terms = _with_cusps(terms, alone, [leaf])
            inner = Graph(terms, [leaf])
            with torch.enable_grad():
                (slope,) = backward(*inner.seeds(), [leaf])
            slope = torch.zeros_like(leaf) if slope is None else slope
            if curvature == "empirical_fisher":
                self._fisher(outputs, slope, reduction.averages)
            else:
                self._any_criterion(outputs, inner, slope)

    def _find_gauss_newton(self, evaluation: RecordedLoss) -> bool:
        """Take the graph's own loss Hessians, if they are all the curvature that the loss has."""
        graph = self.graph
        roots = [x.grad_fn for x in tensors_of(evaluation.outputs) if x.grad_fn is not None]
        model = {node for node, _ in upstream_first(roots)}
        criterion: set[Op] = set()
        for op in graph.ops:
            fed = (p.op.node in roots or p.op in criterion for p in op.ports)
            if op.node not in model and any(fed):
                criterion.add(op)
        if any(graph.of_node.get(root.edge.node) in criterion for root in evaluation.roots):
            return False
        loss_hessians = find_loss_hessians(graph, criterion)
        if not all(op.is_linear() for op in criterion - {hessian.op for hessian in loss_hessians}):
            return False
        # A model that ends in log_softmax has its logits just before that.
        self.loss_hessians = loss_hessians or [
            h for h in find_loss_hessians(graph) if isinstance(h, SoftmaxHessian)
        ]
        return True

    def _known_ends(self) -> list[LossHessian] | None:
        """The Hessians of the loss's last nonlinear steps, penalties aside, if all are known."""
        ends = data_terms(self.graph)
        hessians = find_loss_hessians(self.graph, set(ends))
        if not hessians or len(hessians) < len(ends):
            return None
        return [hessian for hessian in hessians if not is_penalty(hessian)]

    def _own_gauss_newton(self, objective: Objective, evaluation: RecordedLoss) -> None:
        if (hessians := self._known_ends()) is None:
            tail, ends = tail_of(self.graph), data_terms(self.graph)
            if not ends or not all(op in tail for op in ends):
                raise ValueError(
                    "The gauss_newton matrix needs to know where the model ends and the loss "
                    "begins, and this loss has no nonlinear part after its last weights. Pass "
                    'criterion= with (inputs, target) batches, or use curvature="hessian".'
                )
            _refuse_third_order(objective)
            roots = [r for r in evaluation.roots if self.graph.of_node.get(r.edge.node) in tail]
            terms = self.graph.terms
            hessians = tail_hessians(tail, terms + cusp_terms(terms, roots, objective.params))
        self.loss_hessians = hessians

    def _any_criterion(self, outputs: Tensor, inner: Graph, slope: Tensor) -> None:
        with torch.enable_grad():
            # This stand-in for the loss only gives the graph a nonlinear end.
            square = outputs.square()
            self.graph = Graph(terms_of(square.sum()), self.graph.params)
        op = self.graph.of_node[square.grad_fn]
        assert op.inputs[0] is not None
        self.loss_hessians = [CriterionHessian(op, op.inputs[0], inner.params[0], slope)]
        count, stride = outputs.shape
        port = Port(inner.leaves[0] or op, 0)
        apart = any(
            layout.strides.get(port) == stride for layout in candidate_layouts(inner, [count])
        )
        self.counts = [count] if apart else []

    def _own_fisher(self, averages: bool) -> None:
        cuts: dict[Port, Any] = {}
        hessians = self._known_ends()
        for hessian in hessians or ():
            for_softmax = hessian.op.kind == "LogSoftmax"
            port = Port(hessian.op, 0) if for_softmax else hessian.port
            name = "result" if for_softmax else "self"
            cuts[port] = hessian.op.saved(name) if hessian.op.has(name) else None
        unknown = not cuts or any(x is None for x in cuts.values())
        if unknown or not _separates(self.graph, cuts):
            raise ValueError(
                "The empirical Fisher needs to know where the model ends, which this loss does not "
                "show. Pass criterion= with (inputs, target) batches."
            )
        slopes: Any = backward(*self.graph.seeds(), [port.edge for port in cuts])
        with torch.enable_grad():
            outputs = _joined(list(cuts.values()), self.counts[0])
            self._fisher(outputs, _joined(slopes, self.counts[0]), averages)

    def _fisher(self, outputs: Tensor, slope: Tensor, averages: bool) -> None:
        """The empirical Fisher is the Gauss-Newton matrix of half of Σ (c_i·f_i)², for fixed c."""
        count = self.counts[0]
        if len(outputs) != count:
            raise ValueError(
                f"The empirical Fisher needs the outputs' first axis to hold the batch's {count} "
                "examples. Make the model return its outputs batch-first."
            )
        with torch.enable_grad():
            shares = (outputs * slope.detach()).sum(1)
            loss = shares.square().sum() * (count / 2 if averages else 0.5)
        self.graph = Graph(terms_of(loss), self.graph.params)
        self.loss_hessians = find_loss_hessians(self.graph)


def _separates(graph: Graph, cuts: Any) -> bool:
    """Whether the loss reaches the parameters only through these ports, penalties aside."""
    above = {graph.of_node[term.edge.node] for term in graph.terms}
    for op in reversed(graph.ops):
        if op in above:
            if op.kind in MATMULS or op.kind == "Convolution":
                return False
            above.update(port.op for port in op.ports if port not in cuts)
    return True


def _check(graph: Graph, objective: Objective) -> None:
    """Refuse a graph on which autograd would give a wrong answer and no error."""
    wrong = {"WeightNormInterface", *(NORMS if objective.third_order else ())}
    faulty = wrong.intersection(op.name for op in graph.ops)
    if faulty:
        raise RuntimeError(
            f"PyTorch's higher derivatives of {min(faulty)} are wrong, and it was called where it "
            "cannot be replaced, as in TorchScript. Use the model as plain Python."
        )
