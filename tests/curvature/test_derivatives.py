"""Second derivatives that PyTorch has wrong, as NaN or not at all, against smooth equivalents."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.autograd.function import once_differentiable

import torch_randnla as rla
from tests.curvature import oracle, zoo
from tests.curvature.enumeration import enumerated
from torch_randnla.autograd import roots
from torch_randnla.autograd.decompositions import twice_differentiable
from torch_randnla.autograd.recurrences import unfused


def hessian_of(function, x, kind=rla.Hessian):
    """Our dense matrix for ``function(x)``, with the operator."""
    model = nn.ParameterDict({"x": x.clone()})
    H = kind(model, torch.ones(1), batch_loss=lambda m, _: function(m["x"]), seed=0)
    return H.to_dense(), H


def autograd_hessian(function, x):
    return torch.autograd.functional.hessian(function, x.double()).reshape(x.numel(), -1)


def differenced(function, x):
    return oracle.dense_hessian(nn.ParameterDict({"x": x.double()}), lambda m: function(m["x"]))


ROWS = torch.tensor([[0.0, 0, 0], [1, -2, 0.5], [0, 0, 0], [0.3, 0, 1]], dtype=torch.float64)
LENGTHS = {
    "norm": lambda x: x.norm(dim=1),
    "linalg.norm": lambda x: torch.linalg.norm(x, axis=-1),
    "vector_norm": lambda x: torch.linalg.vector_norm(x, 2, 1, keepdim=True)[:, 0],
    "matrix_norm": lambda x: torch.linalg.matrix_norm(x[:, None]),
    "sqrt": lambda x: (x * x).sum(1).sqrt(),
    "half power": lambda x: x.square().sum(1) ** 0.5,
    "dist": lambda x: torch.stack([torch.dist(row, 0 * row.detach()) for row in x]),
    "pairwise": lambda x: F.pairwise_distance(x, torch.zeros_like(x), eps=0),
    "cdist": lambda x: torch.cdist(x, x.new_zeros(1, 3))[:, 0],
    "hypot": lambda x: torch.hypot(x[:, 0], torch.hypot(x[:, 1], x[:, 2])),
    "norm of abs": lambda x: x.abs().norm(dim=1),
}
#: Smooth functions of a length r, and the same as functions of r².
PROFILES = {
    "square": (lambda r: r**2, lambda s: s),
    "product": (lambda r: r * r, lambda s: s),
    "scaled": (lambda r: torch.exp(-(r / 2).square()), lambda s: torch.exp(-s / 4)),
    "mse": (lambda r: F.mse_loss(r, 0 * r.detach(), reduction="none"), lambda s: s),
}


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("length", LENGTHS)
def test_smooth_functions_of_a_length_at_zero(length, profile):
    of_length, of_square = PROFILES[profile]
    found, _ = hessian_of(lambda x: (of_length(LENGTHS[length](x)).sum() + x.sum()).sin(), ROWS)
    expected = autograd_hessian(
        lambda x: (of_square(x.square().sum(1)).sum() + x.sum()).sin(), ROWS
    )
    oracle.assert_close(found, expected, 1e-12)


def test_a_matern_kernel_and_a_deviation_at_zero():
    def matern(x):
        r = math.sqrt(3) * x.norm()
        return (1 + r) * torch.exp(-r)

    zeros, identity = torch.zeros(3, dtype=torch.float64), torch.eye(3, dtype=torch.float64)
    oracle.assert_close(hessian_of(matern, zeros)[0], -3 * identity)
    oracle.assert_close(hessian_of(lambda x: (2 * x.std()) ** 2, zeros)[0], 4 * (identity - 1 / 3))


@pytest.mark.parametrize("limit", [0, 1000], ids=["inner products", "differences"])
def test_distances_between_a_set_and_itself(monkeypatch, limit):
    monkeypatch.setattr(roots, "_DIFFERENCES", limit)
    x, others = torch.randn(4, 3).double(), ~torch.eye(4, dtype=torch.bool)
    found, _ = hessian_of(lambda x: torch.exp(-torch.cdist(x, x)).sum(), x)
    expected = autograd_hessian(lambda x: (-(x[:, None] - x)[others].norm(dim=1)).exp().sum(), x)
    oracle.assert_close(found, expected, 1e-10)
    found, _ = hessian_of(lambda c: (torch.cdist(x, c) / 2).pow(2).neg().exp().sum(), x[:2])
    smooth = autograd_hessian(lambda c: ((x[:, None] - c).square().sum(2) / -4).exp().sum(), x[:2])
    oracle.assert_close(found, smooth, 1e-10)


def test_a_kink_of_a_norm_is_an_error_and_one_of_abs_adds_nothing():
    with pytest.raises(ValueError, match="norm is taken at zero"):
        hessian_of(lambda x: x.norm(dim=1).sum(), ROWS)
    found, _ = hessian_of(lambda x: x.abs().sum() + x.square().sum(), ROWS)
    oracle.assert_close(found, 2 * torch.eye(12).double())


def test_zero_rows_that_are_normalized_and_then_masked():
    for function in (F.normalize, lambda x: F.cosine_similarity(x, ROWS[1:2])):
        found, _ = hessian_of(lambda x, f=function: f(x)[1::2].sin().sum(), ROWS)
        expected = autograd_hessian(lambda x, f=function: f(x[1::2]).sin().sum(), ROWS)
        oracle.assert_close(found, expected, 1e-10)


def test_gauss_newton_of_a_squared_norm_at_a_zero_residual_and_without_the_penalty():
    model, x = nn.Linear(3, 2).double(), torch.randn(5, 3).double()
    y = model(x).detach() + torch.tensor([0.0, 1, 0, 1, 1])[:, None]
    expected = oracle.dense_gauss_newton(model, x, lambda f: ((f - y) / 2).square().sum())
    found = rla.GaussNewton(model, (x, y), lambda f, y: ((f - y).norm(dim=1) / 2).square().sum())
    oracle.assert_close(found.to_dense(), expected)

    def own(m, batch):
        penalty = (m.weight.norm() / 3) ** 2 + m.bias.norm()
        return (m(batch[0]) - batch[1]).norm() ** 2 / 4 + penalty

    oracle.assert_close(rla.GaussNewton(model, (x, y), batch_loss=own).to_dense(), expected)


LOGITS = torch.tensor([-200.0, -87, -60, -30, -18, 0.5, 18, 30, 60, 87, 200])
TARGETS = torch.tensor([1.0, 0, 1, 1, 0, 1, 0, 1, 0, 0, 1])


def pair(x):
    return torch.stack((x, 0 * x), 1)


SATURATED = {
    "log sigmoid": (lambda x: x.sigmoid().log(), F.logsigmoid),
    "log of one minus": (lambda x: torch.log(1 - torch.sigmoid(x)), lambda x: F.logsigmoid(-x)),
    "log of one plus": (lambda x: torch.log(1 + x.exp()), lambda x: -F.logsigmoid(-x)),
    "log1p": (lambda x: x.exp().log1p(), lambda x: -F.logsigmoid(-x)),
    "logistic": (lambda x: 1 / (1 + torch.exp(-x)), torch.sigmoid),
    "log logistic": (
        lambda x: (1 / (1 + torch.exp(-x.clamp(min=-61)))).log(),
        lambda x: F.logsigmoid(x.clamp(min=-61)),
    ),
    "swish": (lambda x: x / (1 + torch.exp(-x)), F.silu),
    "log softmax": (lambda x: pair(x).softmax(1)[range(11), 0].log(), F.logsigmoid),
    "log sum exp": (lambda x: pair(x).exp().sum(1).log(), lambda x: -F.logsigmoid(-x)),
    "logaddexp": (lambda x: torch.logaddexp(x, 0 * x), lambda x: -F.logsigmoid(-x)),
    "log cosh": (lambda x: x.cosh().log(), lambda x: x - F.logsigmoid(2 * x) - math.log(2)),
    "entropy": (
        lambda x: torch.special.entr(x.sigmoid()),
        lambda x: -x.sigmoid() * F.logsigmoid(x),
    ),
    "mish": (F.mish, F.mish),
    "sinc": (
        lambda x: torch.sinc(x - x.detach()),
        lambda x: 1 - (math.pi * (x - x.detach())) ** 2 / 6,
    ),
    "bce": (
        lambda x: F.binary_cross_entropy(x.sigmoid(), TARGETS, reduction="none"),
        lambda x: F.binary_cross_entropy_with_logits(x, TARGETS.double(), reduction="none"),
    ),
    "kl": (
        lambda x: F.kl_div(pair(x / 2).log_softmax(1), pair(x).softmax(1), reduction="none").sum(1),
        lambda x: F.kl_div(
            *(pair(z).log_softmax(1) for z in (x / 2, x)), reduction="none", log_target=True
        ).sum(1),
    ),
    "focal": (
        lambda x: (1 - x.sigmoid()) ** 1.5 * F.logsigmoid(x),
        lambda x: (1.5 * F.logsigmoid(-x)).exp() * F.logsigmoid(x),
    ),
}


@pytest.mark.parametrize("name", SATURATED)
def test_saturated_logarithms_and_exponentials_in_float32(name):
    def loss(function):
        # The square makes the first derivatives count too.
        return lambda x: ((y := function(x)) + (y - y.detach()).square()).sum()

    written, stable = map(loss, SATURATED[name])
    found, expected = hessian_of(written, LOGITS)[0], autograd_hessian(stable, LOGITS)
    torch.testing.assert_close(found.double(), expected, atol=2e-4, rtol=0)


def test_ordinary_values_keep_their_graph():
    def kinds(x):
        y = x * torch.rsqrt(x.pow(2).mean() + 1e-6) / (x.var() + 1e-6).sqrt()
        stack, names = [(y.softmax(0).log() + y.exp() / y.norm()).sum().grad_fn], []
        while stack:
            names.append((node := stack.pop()).name())
            stack += [fed for fed, _ in node.next_functions if fed]
        return names

    x, seen = torch.randn(5, requires_grad=True), []
    hessian_of(lambda x: seen.append(kinds(x)) or x.square().sum(), x.detach())
    assert seen[0] == kinds(x)


def custom(forward, backward, once=False):
    """A function whose backward pass is ``backward(x, g)``."""

    def run(ctx, x):
        ctx.save_for_backward(x)
        return forward(x)

    def back(ctx, g):
        return backward(*ctx.saved_tensors, g)

    methods = {"forward": run, "backward": once_differentiable(back) if once else back}
    return type(
        "Mine", (torch.autograd.Function,), {k: staticmethod(f) for k, f in methods.items()}
    ).apply


def in_numpy(function):
    return lambda x: torch.from_numpy(function(x.detach().numpy()))


class NoisySine(torch.autograd.Function):
    """It draws, has two results and a setting, and takes no context."""

    @staticmethod
    def forward(x, w, rate):
        kept = torch.rand(x.shape, dtype=torch.float32) < rate
        return (x * w).sin() * kept, kept

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.x, ctx.w, ctx.kept = inputs[0].detach(), inputs[1].detach(), output[1]

    @staticmethod
    def backward(ctx, g, _):
        slope = g * (ctx.x * ctx.w).cos() * ctx.kept
        return slope * ctx.w, slope * ctx.x, None


def only_float32(x):
    assert x.dtype == torch.float32
    return x.sin()


DIFFERENCES, LINEAR, FORWARD = "by differences", "it is linear", "of its forward pass"
CUSTOM = {
    "once": (custom(torch.sin, lambda x, g: g * x.cos(), True), torch.sin, DIFFERENCES),
    "detached slope": (
        custom(torch.sin, lambda x, g: g * x.detach().cos()),
        torch.sin,
        DIFFERENCES,
    ),
    "float32 kernel": (custom(only_float32, lambda x, g: g * x.cos(), True), torch.sin, "float32"),
    "kinked": (custom(torch.relu, lambda x, g: g * (x > 0), True), torch.relu, DIFFERENCES),
    "linear": (
        custom(lambda x: x.flip(1), lambda x, g: g.flip(1), True),
        lambda x: x.flip(1),
        LINEAR,
    ),
    "reversal": (custom(lambda x: x.view_as(x), lambda x, g: -0.1 * g), torch.clone, FORWARD),
    "reversal at zero": (custom(torch.clone, lambda x, g: 0 * g), torch.clone, FORWARD),
    "clipping": (custom(torch.clone, lambda x, g: g.clamp(-5, 5)), torch.clone, FORWARD),
    "opaque and scaled": (
        custom(in_numpy(lambda x: x**2), lambda x, g: 6 * x * g),
        torch.square,
        FORWARD,
    ),
    "straight through": (
        custom(lambda x: (4 * x).round() / 4, lambda x, g: g),
        lambda x: x + ((4 * x).round() / 4 - x).detach(),
        "straight through",
    ),
}


@pytest.mark.parametrize("name", CUSTOM)
def test_custom_functions(name):
    function, plain, note = CUSTOM[name]
    model = nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 2))
    x, y = torch.randn(6, 3), torch.randint(2, (6,))

    def loss(f):
        return lambda m, b: F.cross_entropy(m[1](f(m[0](b[0]).tanh())), b[1])

    expected = rla.Hessian(model, (x, y), batch_loss=loss(plain)).to_dense()
    H = rla.Hessian(model, (x, y), batch_loss=loss(function))
    oracle.assert_close(H.to_dense(), expected, 1e-3 if "32" in name else 1e-5)
    assert note in H.derivatives["Mine"]
    trace = rla.hessian_trace(model, (x, y), batch_loss=loss(function), probes=20, seed=0)
    assert abs(trace.value - expected.trace()) < 4 * trace.stderr
    assert trace.derivatives == H.derivatives


def test_a_custom_function_is_repeated_with_its_own_draws():
    def loss(function):
        return lambda x: function(x[0] * torch.rand(6), x[1], 0.5)[0].sum().square()

    x = torch.randn(2, 6).double()
    found, expected = (hessian_of(loss(f), x)[0] for f in (NoisySine.apply, NoisySine.forward))
    oracle.assert_close(found, expected)


def test_a_backward_pass_that_cannot_be_mended_warns():
    function = custom(in_numpy(lambda x: x**2), lambda x, g: g * x.cos())
    with pytest.warns(UserWarning, match="does not match differences"):
        hessian_of(lambda x: function(x).square().sum(), torch.randn(5))


def test_third_derivatives_pass_through_linear_functions_only():
    model, (x, y), criterion = zoo.CASES["smooth"]()

    def gradient(f):
        options = {"probes": 1, "seed": 0, "differentiable": True, "params": "2.bias"}
        trace = rla.hessian_trace(model, (x, y), lambda z, y: criterion(f(z), y), **options)
        return oracle.flat_gradient(trace.value, list(model.parameters()))

    sound = custom(lambda x: x.flip(1), lambda x, g: g.flip(1))
    oracle.assert_close(gradient(CUSTOM["linear"][0]), gradient(sound))
    with pytest.raises(RuntimeError, match="needs its third"):
        gradient(CUSTOM["once"][0])


def ctc(z, reduction="mean"):
    targets = torch.tensor([[1, 2, 2], [1, 1, 1], [2, 0, 0]])
    return F.ctc_loss(z, targets, [5, 4, 3], [3, 3, 1], reduction=reduction, zero_infinity=True)


def roi_align(x):
    ops = pytest.importorskip("torchvision.ops")
    return ops.roi_align(x.view(1, 1, 5, 9), x.new_tensor([[0, 0.5, 1, 6, 4]]), 2).sin().sum()


OPS = {
    "ctc_loss": lambda x: ctc(x.view(5, 3, 3).log_softmax(2)),
    "multi_margin_loss": lambda x: F.multi_margin_loss(x.view(15, 3), torch.arange(15) % 3, p=2),
    "torchvision.roi_align": roi_align,
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", OPS)
def test_ops_with_only_a_first_derivative(name, dtype):
    x = torch.randn(45)
    found, H = hessian_of(OPS[name], x.to(dtype))
    oracle.assert_close(found.double(), differenced(OPS[name], x), 1e-5)
    assert list(H.derivatives) == [name]


def test_ctc_of_scores_that_are_not_normalized():
    def loss(x):
        return ctc(x.view(5, 3, 3), "sum")

    x, v, step = torch.randn(45).double(), torch.randn(45).double(), 1e-4
    expected = (loss(x + step * v) - 2 * loss(x) + loss(x - step * v)) / step**2
    assert float(v @ hessian_of(loss, x)[0] @ v) == pytest.approx(float(expected), rel=1e-5)


def focal(f, y):
    return (
        F.binary_cross_entropy_with_logits(f, y, reduction="none") * (f.sigmoid() - y) ** 2
    ).mean()


def dice(f, y):
    return 1 - 2 * (f.sigmoid() * y).sum() / (f.sigmoid().sum() + y.sum())


def two_heads(f, y):
    return F.gaussian_nll_loss(f[:, :3], y, F.softplus(f[:, 3:]))


@pytest.mark.parametrize("criterion", [focal, dice, two_heads])
def test_gauss_newton_of_a_models_own_loss_is_that_of_its_last_layers(criterion):
    def heads(m, x):
        mean = m.mean(h := m.body(x).tanh())
        # The second head reads the first, and that is the model's doing.
        return [mean, m.spread(h[:, :3] * mean)] if criterion is two_heads else [mean]

    def own(m, batch):
        outputs, y = heads(m, batch[0]), batch[1]
        if criterion is two_heads:
            return F.gaussian_nll_loss(outputs[0], y, F.softplus(outputs[1]))
        return criterion(*outputs, y) + m.body.weight.square().sum()

    layers = {"body": nn.Linear(2, 4), "mean": nn.Linear(4, 3), "spread": nn.Linear(3, 3)}
    model = zoo.unsettled(zoo.Net(lambda m, x: torch.cat(heads(m, x), 1), **layers))
    x, y = torch.randn(5, 2).double(), torch.randint(2, (5, 3)).double()
    expected = oracle.dense_gauss_newton(model, x, lambda f: criterion(f, y))
    oracle.assert_close(rla.GaussNewton(model, (x, y), batch_loss=own).to_dense(), expected)
    options = {"curvature": "gauss_newton", "probes": 2, "seed": 0}
    with enumerated():
        trace = rla.hessian_trace(model, (x, y), batch_loss=own, **options)
    oracle.assert_blocks(trace, oracle.block_traces(model, expected), share=0)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", ["lstm", "projected", "gru", "rnn_tanh"])
def test_unfused_recurrences_are_torchs(name, packed):
    options = {"num_layers": 2, "bidirectional": True, "batch_first": True, "bias": packed}
    kind = {"gru": nn.GRU, "rnn_tanh": nn.RNN}.get(name, nn.LSTM)
    rnn = kind(3, 4, **options, **({"proj_size": 2} if name == "projected" else {})).double()
    x, start = torch.randn(3, 4, 3).double(), torch.randn(4, 3, 4).double()
    hx = (start[..., : rnn.proj_size or 4] / 2, start) if kind is nn.LSTM else start
    given = nn.utils.rnn.pack_padded_sequence(x, [4, 2, 1], True)[:2] if packed else (x,)
    args = *given, hx, rnn._flat_weights, packed, 2, 0.0, False, True, *[True] * (not packed)
    name = name.replace("projected", "lstm")
    torch.testing.assert_close(unfused(name, *args), getattr(torch, name)(*args))


@pytest.mark.parametrize("mask", ["none", "causal", "bool", "float"])
def test_unfused_attention_is_torchs(mask):
    q, k, v = torch.randn(2, 4, 3, 5), torch.randn(2, 2, 6, 5), torch.randn(2, 2, 6, 5)
    allowed = (torch.rand(3, 6) < 0.7) & (torch.arange(3) > 0)[:, None]
    masks = {"bool": allowed, "float": torch.randn(2, 1, 3, 6)}
    options = {"attn_mask": masks.get(mask), "is_causal": mask == "causal", "enable_gqa": True}
    with twice_differentiable():
        found = F.scaled_dot_product_attention(q, k, v, **options)
    torch.testing.assert_close(found, F.scaled_dot_product_attention(q, k, v, **options))


@pytest.mark.parametrize("how", ["input", "in two batches", "given", "held", "inside"])
def test_curvature_in_inputs_and_activations(how):
    model, (x, y), criterion = zoo.CASES["smooth"]()
    of_input = how.startswith("in") and how != "inside"
    z = x.requires_grad_() if of_input else model[0](x)
    rest = model if of_input else model[1:]
    dense = autograd_hessian(lambda z: criterion(rest(z), y), z.detach())
    data = [(z[:4], y[:4]), (z[4:], y[4:])] if how == "in two batches" else (z, y)
    args, options = (rest, data, criterion), {"params": [z], "seed": 0}
    if how == "held":
        args, options["batch_loss"] = (rest, y), lambda m, y: criterion(m(z), y)
    elif how == "inside":
        args = model, (x, y), criterion
    oracle.assert_close(rla.Hessian(*args, **options).to_dense(), dense)
    trace = rla.hessian_trace(*args, **options, rtol=0.05)
    assert abs(trace.per_parameter["inputs.0"] - dense.trace()) < 4 * trace.stderr


def test_inputs_beside_parameters_and_inputs_that_do_not_reach_the_loss():
    model, (x, y), criterion = zoo.CASES["smooth"]()
    chosen = {"x": x.requires_grad_(), "bias": model[2].bias}
    H = rla.Hessian(model, (x, y), criterion, params=chosen)
    assert list(H.parameters) == ["2.bias", "x"]
    expected = rla.Hessian(model, (x, y), criterion, params="2.bias").to_dense()
    oracle.assert_close(H.to_dense()[:3, :3], expected)
    with pytest.raises(ValueError, match=r"'x', which .* does not reach the loss"):
        rla.hessian_trace(model, (x.detach(), y), criterion, params=chosen)
    with pytest.raises(ValueError, match="requires_grad_"):
        rla.hessian_trace(model, (x, y), criterion, params=x.detach())
