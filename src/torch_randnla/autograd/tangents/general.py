"""The rule for any op at all, from the derivatives of its own backward step."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Port, backward, filled, holding
from torch_randnla.autograd.tangents.terms import Rule, Task, Terms


def _backward_step(task: Task, cotangents: Mapping[int, Tensor]) -> dict[int, Tensor]:
    """The gradient that the op alone sends to each input, with its graph."""
    sent: dict[int, Tensor] = {}

    def keep(grads: Sequence[Tensor | None], _: object) -> tuple[None, ...]:
        for slot in task.slots:
            if (g := grads[slot]) is not None and g.requires_grad:
                sent[slot] = g
        # One input may lie behind another, and must not be sent that one's share as well.
        return (None,) * len(grads)

    roots = [Port(task.op, number).edge for number in cotangents]
    inputs = [port.edge for port in dict.fromkeys(map(task.port, task.slots))]
    with task.op.node.register_hook(keep), torch.enable_grad():
        backward(roots, list(cotangents.values()), inputs)
    return sent


def general_rule(task: Task) -> Rule:
    """The step u ↦ J'u, paired with t, has the derivative Jt in u and Mt in the op's inputs."""
    op, given = task.op, task.gradients or {}
    read = (consumer.inputs[slot] for consumer, slot in op.consumers)
    cotangents = {
        n: (given[n].detach() if n in given else filled(Port(op, n).edge, 0)).requires_grad_()
        for n in sorted({port.number for port in read if port} | set(given))
    }
    sent = _backward_step(task, cotangents)
    slot_of = {task.port(slot): slot for slot in task.slots} if given else {}
    outputs = cotangents if task.pushes else {}
    inputs = [*(port.edge for port in slot_of), *outputs.values()]
    # With one input, nothing behind it is asked for and the pass ends there by itself.
    held = list({port.op for port in slot_of}) if len(slot_of) > 1 else []

    def rule(tangents: Mapping[int, Tensor], terms: Terms) -> Sequence[Tensor | None]:
        with holding(held):
            by_probe = [
                backward(list(sent.values()), [tangents[slot][k] for slot in sent], inputs)
                for k in range(len(tangents[task.slots[0]]))
            ]
        found = [
            None if xs[0] is None else torch.stack([x.to_dense() for x in xs])
            for xs in zip(*by_probe, strict=True)
        ]
        for (port, slot), product in zip(slot_of.items(), found, strict=False):
            if product is not None:
                terms.pair(port, tangents[slot], product)
        pushed = dict(zip(outputs, found[len(slot_of) :], strict=True))
        return [pushed.get(number) for number in range(len(op.shapes))]

    return rule
