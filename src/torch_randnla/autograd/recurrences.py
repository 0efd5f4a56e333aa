"""Recurrent layers step by step, where torch would take a fused kernel with one derivative."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_randnla.autograd.rewriting import replaces

_State = tuple[Tensor, ...]
#: From the input's and the hidden state's shares of the gates, and the state, to the next state.
_Cell = Callable[[Tensor, Tensor, _State], _State]


def _lstm(of_input: Tensor, of_hidden: Tensor, state: _State) -> _State:
    admit, forget, candidate, emit = (of_input + of_hidden).chunk(4, -1)
    memory = forget.sigmoid() * state[1] + admit.sigmoid() * candidate.tanh()
    return emit.sigmoid() * memory.tanh(), memory


def _gru(of_input: Tensor, of_hidden: Tensor, state: _State) -> _State:
    x, h = of_input.chunk(3, -1), of_hidden.chunk(3, -1)
    candidate = (x[2] + (x[0] + h[0]).sigmoid() * h[2]).tanh()
    return ((state[0] - candidate) * (x[1] + h[1]).sigmoid() + candidate,)


_CELLS: dict[str, _Cell] = {
    "lstm": _lstm,
    "gru": _gru,
    "rnn_tanh": lambda x, h, state: ((x + h).tanh(),),
    "rnn_relu": lambda x, h, state: ((x + h).relu(),),
}


def _one_direction(
    cell: _Cell,
    x: Tensor,
    sizes: list[int] | None,
    start: _State,
    weights: Sequence[Tensor],
    reverse: bool,
) -> tuple[Tensor, _State]:
    """The outputs and the last state. ``sizes`` are the rows of each step, if ``x`` is packed."""
    biases = weights[2:4] if len(weights) > 3 else (None, None)
    projected = F.linear(x, weights[0], biases[0])
    steps = projected.unbind() if sizes is None else projected.split(sizes)
    state = (
        start if len(steps[-1]) == len(steps[0]) or not reverse else _rows(start, len(steps[-1]))
    )
    outputs, finished = [], []
    for step in reversed(steps) if reverse else steps:
        rows, before = len(step), len(state[0])
        if rows < before:
            finished.append(tuple(part[rows:] for part in state))
            state = _rows(state, rows)
        elif rows > before:
            pairs = zip(state, start, strict=True)
            state = tuple(torch.cat((part, first[before:rows])) for part, first in pairs)
        state = cell(step, F.linear(state[0], weights[1], biases[1]), state)
        if len(weights) % 2:
            state = (F.linear(state[0], weights[-1]), *state[1:])
        outputs.append(state[0])
    if finished:
        state = tuple(map(torch.cat, zip(state, *reversed(finished), strict=True)))
    join: Any = torch.stack if sizes is None else torch.cat
    return join(outputs[::-1] if reverse else outputs), state


def _rows(state: _State, count: int) -> _State:
    return tuple(part[:count] for part in state)


def unfused(name: str, x: Tensor, *args: Any) -> tuple[Tensor, ...]:
    """What ``torch.lstm`` or the function of another ``name`` gives for the same arguments."""
    if isinstance(args[0], Tensor) and not args[0].is_floating_point():
        sizes, args = args[0].tolist(), (*args[1:], False)
    else:
        sizes = None
    hx, weights, _, layers, dropout, train, bidirectional, batch_first = args
    starts = list(zip(*(part.unbind() for part in (hx if name == "lstm" else [hx])), strict=True))
    each, ends = len(weights) // len(starts), list[_State]()
    x = x.transpose(0, 1) if batch_first else x
    for layer in range(layers):
        x, outputs = F.dropout(x, dropout, train) if layer else x, []
        for reverse in (False, True)[: 1 + bidirectional]:
            k = len(ends)
            own = weights[k * each : (k + 1) * each]
            output, end = _one_direction(_CELLS[name], x, sizes, starts[k], own, reverse)
            outputs.append(output)
            ends.append(end)
        x = torch.cat(outputs, -1) if bidirectional else outputs[0]
    return (x.transpose(0, 1) if batch_first else x), *map(torch.stack, zip(*ends, strict=True))


def _layer(name: str, x: Tensor, *args: Any) -> Any:
    # On a CPU, only an LSTM on padded sequences below float64 goes to oneDNN.
    native = name != "lstm" or isinstance(args[0], Tensor) or x.dtype == torch.float64
    return getattr(torch, name)(x, *args) if x.is_cpu and native else unfused(name, x, *args)


for _name in _CELLS:
    _op = getattr(torch.ops.aten, _name)
    replaces(getattr(torch, _name), _op.input, _op.data)(functools.partial(_layer, _name))
