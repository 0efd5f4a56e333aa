"""Operations that only GPUs have, written with those of the CPU.

They exist so that autograd records the nodes that it would record on each platform.
"""

import torch

aten = torch.ops.aten


def miopen_batch_norm(x, weight, bias, mean, variance, training, momentum, eps):
    y, *saved = aten.native_batch_norm(x, weight, bias, mean, variance, training, momentum, eps)
    return y, *(saved if training else (weight.new_empty(0), weight.new_empty(0)))


def cudnn_batch_norm(*args):
    return *miopen_batch_norm(*args), torch.empty(0, dtype=torch.uint8)


def batch_norm_backward(x, grad, weight, mean, variance, saved_mean, saved_scale, eps, space=None):
    statistics = mean, variance, saved_mean, saved_scale
    return aten.native_batch_norm_backward(grad, x, weight, *statistics, True, eps, [True] * 3)


def _biased(gates, bias):
    return gates if bias is None else gates + bias


def lstm_cell(from_input, from_hidden, cell, input_bias=None, hidden_bias=None):
    i, f, g, o = (_biased(from_input, input_bias) + _biased(from_hidden, hidden_bias)).chunk(4, 1)
    gates = i.sigmoid(), f.sigmoid(), g.tanh(), o.sigmoid()
    new_cell = gates[1] * cell + gates[0] * gates[2]
    return gates[3] * new_cell.tanh(), new_cell, torch.cat(gates, 1)


def lstm_cell_backward(grad_hidden, grad_cell, cell, new_cell, gates, has_bias):
    i, f, g, o = gates.chunk(4, 1)
    squashed = new_cell.tanh()
    grad_hidden = torch.zeros_like(cell) if grad_hidden is None else grad_hidden
    total = _biased(aten.tanh_backward(grad_hidden * o, squashed), grad_cell)
    parts = (
        aten.sigmoid_backward(total * g, i),
        aten.sigmoid_backward(total * cell, f),
        aten.tanh_backward(total * i, g),
        aten.sigmoid_backward(grad_hidden * squashed, o),
    )
    grad_gates = torch.cat(parts, 1)
    return grad_gates, total * f, grad_gates.sum(0) if has_bias else None


def gru_cell(from_input, from_hidden, hidden, input_bias=None, hidden_bias=None):
    x, h = (
        _biased(from_input, input_bias).chunk(3, 1),
        _biased(from_hidden, hidden_bias).chunk(3, 1),
    )
    reset, update = (x[0] + h[0]).sigmoid(), (x[1] + h[1]).sigmoid()
    candidate = (x[2] + reset * h[2]).tanh()
    return candidate.lerp(hidden, update), torch.cat((reset, update, candidate, hidden, h[2]), 1)


def gru_cell_backward(grad, saved, has_bias):
    reset, update, candidate, hidden, gated = saved.chunk(5, 1)
    grad_candidate = aten.tanh_backward(grad * (1 - update), candidate)
    shared = (
        aten.sigmoid_backward(grad_candidate * gated, reset),
        aten.sigmoid_backward(grad * (hidden - candidate), update),
    )
    sides = [torch.cat((*shared, last), 1) for last in (grad_candidate, grad_candidate * reset)]
    return *sides, grad * update, *(side.sum(0) if has_bias else None for side in sides)


def linear_backward(x, grad, weight, wanted):
    rows, inputs = grad.reshape(-1, grad.shape[-1]), x.reshape(-1, x.shape[-1])
    # Like Apple's kernel, it gives the weight's gradient whenever it gives the bias's.
    return (
        grad @ weight if wanted[0] else None,
        rows.T @ inputs if wanted[1] or wanted[2] else None,
        rows.sum(0) if wanted[2] else None,
    )


#: By the names of torch's operations.
FUSED = {
    "cudnn_batch_norm": cudnn_batch_norm,
    "cudnn_batch_norm_backward": batch_norm_backward,
    "miopen_batch_norm": miopen_batch_norm,
    "miopen_batch_norm_backward": batch_norm_backward,
    "_thnn_fused_lstm_cell": lstm_cell,
    "_thnn_fused_lstm_cell_backward_impl": lstm_cell_backward,
    "_thnn_fused_gru_cell": gru_cell,
    "_thnn_fused_gru_cell_backward": gru_cell_backward,
    "linear_backward": linear_backward,
}
