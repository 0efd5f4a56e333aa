"""Wherever it is called and however it fails, the model and the training run are left as found."""

import copy
import gc

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_randnla as rla
from tests.curvature import oracle, zoo
from tests.curvature.enumeration import enumerated

CALLS = {
    "trace": lambda *args, **options: rla.hessian_trace(*args, probes=2, seed=0, **options).value,
    "diagonal": lambda *args, **options: (
        rla.hessian_diagonal(*args, probes=2, seed=0, **options).value
    ),
    "operator": lambda *args, **options: rla.Hessian(*args, seed=0, **options).to_dense(),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=list(CALLS))


@every_call
@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_the_callers_modes_change_nothing(call, context):
    model, (x, y), criterion = zoo.CASES["smooth"]()
    model, x = model.float(), x.float()
    expected = call(model, (x, y), criterion)
    with context():
        assert torch.equal(call(model, (x.clone(), y.clone()), criterion), expected)


@every_call
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_models_are_measured_in_float32(call, dtype):
    model, (x, y), criterion = zoo.CASES["convolutions"]()
    model, x = model.to(dtype), x.to(dtype)
    before = oracle.snapshot(model)
    result = call(model, (x, y), criterion)
    assert oracle.snapshot(model) == before
    assert torch.equal(result, call(model.float(), (x.float(), y), criterion))


@every_call
@pytest.mark.parametrize("eval_mode", [True, False])
def test_training_goes_on_bit_for_bit(call, eval_mode):
    start = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Dropout(), nn.Linear(5, 3))
    x, y = torch.randn(8, 4), torch.randint(3, (8,))

    def train(measure):
        torch.manual_seed(1)
        model, calls = copy.deepcopy(start), []
        model[0].weight.register_hook(lambda g: calls.append(1))
        optimizer = torch.optim.Adam(model.parameters())
        for _ in range(3):
            optimizer.zero_grad()
            loss = F.cross_entropy(model(x), y)
            measure(model)
            loss.backward()
            measure(model)
            optimizer.step()
        return [value.tolist() for value in model.state_dict().values()], calls

    watched = train(lambda m: call(m, (x, y), F.cross_entropy, eval_mode=eval_mode))
    assert watched == train(lambda m: None)


def test_training_mode_traces_are_those_of_the_operator():
    model = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Dropout(), nn.Linear(5, 3))
    batch = torch.randn(8, 4).double(), torch.randint(3, (8,))
    options = {"eval_mode": False, "seed": 4}
    dense = rla.Hessian(model.double(), batch, F.cross_entropy, **options).to_dense()
    with enumerated():
        estimate = rla.hessian_trace(model, batch, F.cross_entropy, probes=2, **options)
    oracle.assert_blocks(estimate, oracle.block_traces(model, dense), share=0)


@pytest.mark.parametrize("how", ["reentrant", "compile", "compile in place", "script"])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_wrapped_models(how):
    plain, (x, y), criterion = zoo.CASES["smooth"]()
    dense = oracle.dense_hessian(plain, lambda m: criterion(m(x), y))
    if how == "reentrant":
        model = zoo.Net(lambda m, x: checkpoint(m.body, x, use_reentrant=True), body=plain)
    elif how == "script":
        model = torch.jit.script(plain)
    elif how == "compile":
        model = torch.compile(plain, backend="aot_eager")
    else:
        plain.compile(backend="aot_eager")
        model = plain
    if how == "compile in place":
        model(x)
    estimate = rla.hessian_trace(model, (x, y), criterion, probes=100, seed=0)
    assert abs(float(estimate) - dense.trace()) < min(
        4 * estimate.stderr, oracle.SHARE * abs(dense.trace())
    )
    oracle.assert_close(rla.Hessian(model, (x, y), criterion).to_dense(), dense)


@pytest.mark.parametrize("flatten", [lambda h: h.flatten(1), lambda h: h.view(len(h), -1)])
def test_float32_images_whether_or_not_the_model_takes_channels_last(flatten):
    def forward(m, x):
        return m.head(flatten(F.max_pool2d(m.second(m.first(x).relu()).tanh(), 2)))

    layers = {"first": nn.Conv2d(1, 4, 2), "second": nn.Conv2d(4, 2, (2, 1), padding=(1, 0))}
    model = zoo.Net(forward, **layers, head=nn.Linear(8, 3))
    x, y = torch.randn(6, 1, 4, 5), torch.randint(3, (6,))
    dense = oracle.dense_hessian(model.double(), lambda m: F.cross_entropy(m(x.double()), y))
    oracle.assert_curvature(dense.float(), model.float(), (x, y), F.cross_entropy, 1e-5)
    diagonal = rla.hessian_diagonal(model, (x, y), F.cross_entropy, probes=40, seed=0)
    assert (diagonal.value - dense.diagonal()).norm() < 2 * diagonal.stderr.norm()


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, g):
        return 3 * ctx.saved_tensors[0] ** 2 * g


class RoundOnce(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.round()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, g):
        return g


def test_a_custom_function_that_differentiates_twice():
    body, (x, y), criterion = zoo.CASES["smooth"]()
    model = zoo.Net(lambda m, x: Cube.apply(m.body(x)), body=body)
    dense = oracle.dense_hessian(model, lambda m: criterion(m(x), y))
    oracle.assert_curvature(dense, model, (x, y), criterion)


def _raises(f, y):
    raise KeyError("the user's own error")


def _outputs(function):
    return lambda f, y: F.cross_entropy(function(f), y)


BAD = {
    "NaN loss": (ValueError, "loss is nan", lambda f, y: f.sum() * torch.nan, None),
    "NaN curvature": (ValueError, "second derivative", lambda f, y: (f - f).sqrt().sum(), None),
    "no batches": (ValueError, "no batches", F.cross_entropy, []),
    "all padding": (ValueError, "padding", lambda f, y: F.cross_entropy(f, y * 0 - 100), None),
    "not data": (TypeError, "data must be", F.cross_entropy, 3),
    "no target": (TypeError, "inputs, target", F.cross_entropy, torch.ones(2, 4)),
    "vector loss": (ValueError, "one real number", nn.CrossEntropyLoss(reduction="none"), None),
    "loss class": (TypeError, "criterion must be", nn.CrossEntropyLoss, None),
    "detached": (ValueError, "does not depend", _outputs(torch.Tensor.detach), None),
    "no derivative": (RuntimeError, "RoundOnce", _outputs(RoundOnce.apply), None),
    "user's": (KeyError, "own error", _raises, None),
}


@every_call
@pytest.mark.parametrize("name", BAD)
def test_errors_name_the_cause_and_change_nothing(call, name):
    kind, message, criterion, data = BAD[name]
    model = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 3))
    batch = torch.randn(6, 4), torch.randint(3, (6,))
    F.cross_entropy(model(batch[0]), batch[1]).backward()
    before = oracle.snapshot(model)
    with pytest.raises(kind, match=message):
        call(model, batch if data is None else data, criterion)
    assert oracle.snapshot(model) == before


@every_call
def test_nothing_to_measure(call):
    model, batch, criterion = zoo.CASES["smooth"]()
    with pytest.raises(ValueError, match="matches no parameter"):
        call(model, batch, criterion, params="encoder")
    with pytest.raises(ValueError, match="no trainable parameter"):
        call(model.requires_grad_(False), batch, criterion)


@every_call
def test_calls_in_a_loop_keep_no_tensor_even_without_the_collector(call):
    model, batch, criterion = zoo.CASES["relu_layer_called_twice"]()

    def tensors():
        return sum(type(x) is torch.Tensor for x in gc.get_objects())

    call(model, batch, criterion)
    gc.disable()
    try:
        before = tensors()
        for _ in range(10):
            call(model, batch, criterion)
        assert tensors() <= before
    finally:
        gc.enable()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_attention_inside_torchscript():
    model, (x, y), criterion = zoo.CASES["fused_attention"]()
    expected = rla.Hessian(model, (x, y), criterion).to_dense()
    traced = torch.jit.trace(model, x, check_trace=False)
    oracle.assert_close(rla.Hessian(traced, (x, y), criterion).to_dense(), expected)
    assert torch.backends.cuda.flash_sdp_enabled()
