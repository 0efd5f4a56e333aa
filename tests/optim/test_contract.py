"""What torch.optim promises, held for all four optimizers."""

import copy
import gc
import inspect
import io
import weakref

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_randnla as rla
from tests.optim.problems import (
    ALL,
    NEWTONS,
    flat,
    mse,
    network,
    regression,
    ridge_solution,
    train,
    with_backward,
)

X, y = regression()
everyone = pytest.mark.parametrize("make", ALL.values(), ids=ALL)
newtons = pytest.mark.parametrize("make", NEWTONS.values(), ids=NEWTONS)


def after(make, steps=4, closure=None, params=None, **options):
    """The weights that the usual network reaches."""
    model = network()
    optimizer = make(params(model) if params else model.parameters(), seed=0, **options)
    train(optimizer, closure(model, optimizer) if closure else mse(model, X, y), steps)
    return flat(model)


def saved(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@everyone
def test_both_kinds_of_closure_give_the_same_steps(make):
    backward = after(make, closure=lambda model, opt: with_backward(opt, mse(model, X, y)))
    assert_close(backward, after(make))
    assert not torch.allclose(backward, flat(network()), atol=1e-2)


# Torch 2.6 shows only the method to a function mode.
SEES_THE_FUNCTION = "handle_torch_function" in inspect.getsource(torch.autograd.backward)


@everyone
def test_step_returns_the_first_loss_and_leaves_its_gradient(make):
    model = network()
    loss = mse(model, X, y)()
    expected = torch.autograd.grad(loss, list(model.parameters()))
    optimizer, norms = make(model.parameters()), []

    def closure():
        optimizer.zero_grad(set_to_none=False)
        value = mse(model, X, y)()
        torch.autograd.backward([value]) if SEES_THE_FUNCTION else value.backward()
        norms.append(model[0].weight.grad.norm())
        return value.item()

    with torch.no_grad():
        assert optimizer.step(closure) == loss.item()
    assert_close(flat(p.grad for p in model.parameters()), flat(expected))
    assert mse(model, X, y)() < loss


@everyone
def test_micro_batches_match_one_batch(make):
    def closure(model, optimizer):
        def accumulate():
            optimizer.zero_grad()
            parts = zip(X.split(200), y.split(200), strict=True)
            losses = [mse(model, a, b)() * len(a) / len(X) for a, b in parts]
            for loss in losses:
                loss.backward()
            return sum(losses)

        return accumulate

    assert_close(after(make, closure=closure), after(make))


@everyone
@pytest.mark.parametrize("scale", [2.0**-30, 2.0**30])
def test_the_scale_of_the_loss_does_not_matter(make, scale):
    scaled = after(make, closure=lambda model, _: lambda: scale * mse(model, X, y)())
    assert_close(scaled, after(make))


@everyone
def test_split_groups_match_one_group(make):
    split = after(make, params=lambda model: [{"params": [p]} for p in model.parameters()])
    assert_close(split, after(make))


@everyone
def test_each_group_has_its_own_decay_and_rate(make):
    model = nn.Linear(4, 2).double()
    groups = [{"params": [model.weight], "weight_decay": 0.3}, {"params": [model.bias], "lr": 0.5}]
    train(make(groups), mse(model, X + 1, y), 150 if make is ALL["Preconditioned"] else 25)
    A = torch.cat((X + 1, X.new_ones(len(X), 1)), dim=1)
    normal = A.T @ A / len(X) + torch.tensor([0.3] * 4 + [0], dtype=X.dtype).diag()
    expected = torch.linalg.solve(normal, A.T @ y / len(X))
    assert_close(torch.cat((model.weight.T, model.bias[None])), expected, atol=1e-4, rtol=0)


@everyone
def test_a_rate_of_zero_moves_nothing(make):
    assert torch.equal(after(make, lr=0.0, weight_decay=0.1), flat(network()))


@everyone
def test_frozen_unused_and_resting_parameters_stay(make):
    model, unused = network(), nn.Parameter(torch.ones(3, dtype=X.dtype))
    model[0].bias.requires_grad_(False)
    others = [unused, model[0].bias, model[2].bias]
    before = flat(others)
    moving = [model[0].weight, model[2].weight]
    groups = [{"params": [*moving, *others[:2]]}, {"params": others[2:], "lr": 0.0}]
    optimizer = make(groups, weight_decay=0.01)
    losses = train(optimizer, mse(model, X, y), 4)
    assert torch.equal(flat(others), before)
    assert unused.grad is None

    model[0].bias.requires_grad_(True)
    model[2].weight.requires_grad_(False)
    frozen = model[2].weight.clone()
    losses += train(optimizer, mse(model, X, y), 4)
    assert torch.equal(model[2].weight, frozen)
    assert not torch.equal(flat(others), before)
    assert losses[-1] < losses[3] < losses[0]


@everyone
def test_a_group_can_be_added(make):
    model = nn.Linear(4, 2).double()
    optimizer = make([model.weight], weight_decay=0.1)
    train(optimizer, mse(model, X, y), 3)
    optimizer.add_param_group({"params": [model.bias]})
    train(optimizer, mse(model, X, y), 50)
    assert_close(flat(model), ridge_solution(X, y, 0.1), atol=1e-6, rtol=0)


@everyone
def test_channels_last_and_five_axes(make):
    def fit(memory_format):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Conv3d(2, 2, 2), nn.Tanh(), nn.Flatten(), nn.Linear(16, 1))
        model = model.double().to(memory_format=memory_format)
        images = torch.randn(30, 2, 3, 3, 3, dtype=X.dtype)
        train(make(model.parameters(), seed=0), mse(model, images, y[:30, :1]), 3)
        assert model[0].weight.is_contiguous(memory_format=memory_format)
        return flat(model)

    assert_close(fit(torch.channels_last_3d), fit(torch.contiguous_format))


@everyone
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_resuming_and_copying_repeat_bit_for_bit(make, dtype):
    data = regression(dtype=dtype)
    model = network(dtype=dtype)
    optimizer = make(model.parameters(), weight_decay=1e-3)
    train(optimizer, mse(model, *data), 4)
    weights, state = saved(model.state_dict()), optimizer.state_dict()
    untouched, twins = saved(state), copy.deepcopy((model, optimizer))
    train(optimizer, mse(model, *data), 5)
    assert_close(state["curvature"].get("basis"), untouched["curvature"].get("basis"))

    resumed = network(dtype=dtype)
    resumed.load_state_dict(weights)
    fresh = make(resumed.parameters(), seed=123)
    fresh.load_state_dict(untouched)
    for other, its_optimizer in ((resumed, fresh), twins):
        train(its_optimizer, mse(other, *data), 5)
        assert torch.equal(flat(other), flat(model))


@everyone
def test_a_wrong_state_is_refused_and_changes_nothing(make):
    model = network()
    optimizer = make(model.parameters(), seed=0)
    train(optimizer, mse(model, X, y), 2)
    good = optimizer.state_dict()
    other = ALL["NewtonSketch" if make is not ALL["NewtonSketch"] else "NystromNewton"]
    for state, message in [
        (torch.optim.Adam(model.parameters()).state_dict(), "no format version"),
        ({**good, "format": 99}, "Upgrade"),
        ({**good, "curvature": {}}, "incomplete"),
        (other(model.parameters()).state_dict(), "is that of a"),
        (make(nn.Linear(3, 3).parameters()).state_dict(), "shapes"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    train(optimizer, mse(model, X, y), 2)
    assert torch.equal(flat(model), after(make))


@everyone
def test_a_scheduler_owns_the_rate(make):
    model = network()
    optimizer = make(model.parameters(), seed=0)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: float(step < 2))
    for _ in range(4):
        optimizer.step(mse(model, X, y))
        assert optimizer.param_groups[0]["lr"] == scheduler.get_last_lr()[0]
        scheduler.step()
    assert torch.equal(flat(model), after(make, steps=2))


@everyone
def test_a_step_has_the_side_effects_of_one_forward_pass(make):
    model = network(nn.BatchNorm1d(5), nn.Dropout(0.3))
    twin, masks = copy.deepcopy(model), []
    model[2].register_forward_hook(lambda module, inputs, output: masks.append(output == 0))
    torch.manual_seed(5)
    make(model.parameters()).step(mse(model, X[:40], y[:40]))
    state = torch.get_rng_state()
    torch.manual_seed(5)
    twin(X[:40])
    assert torch.equal(state, torch.get_rng_state())
    assert all(torch.equal(mask, masks[0]) for mask in masks)
    assert_close(list(model.buffers()), list(twin.buffers()), atol=0, rtol=0)
    assert not torch.equal(flat(model), flat(twin))


@everyone
def test_no_graph_outlives_a_step(make):
    model, alive = network(), []

    def loss():
        inputs = X.clone()
        alive.append(weakref.ref(inputs))
        return mse(model, inputs, y)()

    optimizer = make(model.parameters())
    gc.disable()
    try:
        train(optimizer, with_backward(optimizer, loss), 4)
        assert not any(reference() is not None for reference in alive)
    finally:
        gc.enable()


@everyone
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_changes_nothing(make, reentrant):
    def closure(model, optimizer):
        return with_backward(
            optimizer,
            lambda: F.mse_loss(checkpoint(model[1:], model[0](X), use_reentrant=reentrant), y),
        )

    assert_close(after(make, closure=closure), after(make))


@everyone
def test_stock_attention_and_recurrence(make):
    layers = (
        nn.TransformerEncoderLayer(4, 2, 4, 0.0, batch_first=True),
        nn.LSTM(4, 2, batch_first=True),
    )
    model, inputs = nn.Sequential(*layers), torch.randn(6, 3, 4)
    targets = inputs[:, -1, :2].tanh() / 2
    losses = train(
        make(model.parameters()), lambda: F.mse_loss(model(inputs)[0][:, -1], targets), 5
    )
    assert losses[-1] < 0.7 * losses[0]


@everyone
@pytest.mark.parametrize("where", ["around", "inside", "weights", "mixed"])
def test_low_precision(make, where):
    model, (inputs, targets) = network(dtype=torch.float32), regression(dtype=torch.float32)
    if where == "weights":
        model, inputs = model.bfloat16(), inputs.bfloat16()
    if where == "mixed":
        model[2].double().register_forward_pre_hook(lambda _, args: args[0].double())

    def closure():
        with torch.autocast("cpu", enabled=where in ("around", "inside")):
            assert where != "around" or was_on.append(torch.is_autocast_enabled("cpu")) is None
            return F.mse_loss(model(inputs).float(), targets)

    was_on, optimizer = [], make(model.parameters())
    with torch.autocast("cpu", enabled=where == "around"):
        losses = train(optimizer, closure, 5)
    assert losses[-1] < 0.8 * losses[0]


@everyone
def test_a_loss_that_is_not_finite_is_reported_and_skipped(make):
    model = network()
    optimizer = make(model.parameters(), seed=0)
    with pytest.warns(rla.ConvergenceWarning, match="NaN or Inf"):
        assert optimizer.step(mse(model, X, y * torch.nan)).isnan()
    assert torch.equal(flat(model), flat(network()))
    train(optimizer, mse(model, X, y), 4)
    assert torch.equal(flat(model), after(make))


@everyone
def test_a_closure_that_raises_loses_nothing(make):
    model, calls = network(), []
    optimizer = make(model.parameters(), seed=0)
    train(optimizer, mse(model, X, y), 2)

    def closure():
        calls.append(None)
        if len(calls) == (1 if make is ALL["Preconditioned"] else 2):
            raise KeyboardInterrupt
        return mse(model, X, y)()

    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure)
    train(optimizer, mse(model, X, y), 2)
    assert torch.equal(flat(model), after(make))


@everyone
def test_a_closure_with_no_loss_skips_the_step(make):
    model = network()
    assert make(model.parameters()).step(lambda: None) is None
    assert torch.equal(flat(model), flat(network()))


@everyone
def test_misuse_is_explained(make):
    model = network()
    optimizer = make(model.parameters())
    with pytest.raises(TypeError, match="closure"):
        optimizer.step()
    with pytest.raises(TypeError, match="item"):
        optimizer.step(lambda: mse(model, X, y)().item())
    with pytest.raises(RuntimeError, match="none of the parameters"):
        optimizer.step(lambda: mse(model, X, y)().detach())
    with pytest.raises(TypeError, match="view_as_complex"):
        optimizer.add_param_group(
            {"params": [torch.ones(2, dtype=torch.cfloat, requires_grad=True)]}
        )
    assert len(optimizer.param_groups) == 1
    with pytest.raises(TypeError, match="process group"):
        make(model.parameters(), group="world")
    elsewhere = nn.Parameter(torch.ones(2, device="meta"))
    with pytest.raises(ValueError, match="several devices"):
        make([*model.parameters(), elsewhere]).step(mse(model, X, y))
    assert torch.equal(flat(model), flat(network()))


@newtons
def test_options_of_the_curvature_cannot_differ_by_group(make):
    model = nn.Linear(4, 2).double()
    with pytest.raises(ValueError, match="cg_steps must be the same"):
        make([{"params": [model.weight], "cg_steps": 3}, {"params": [model.bias]}])
    optimizer = make(model.parameters())
    optimizer.param_groups[0]["weight_decay"] = -1
    with pytest.raises(ValueError, match="weight_decay"):
        optimizer.step(mse(model, X, y))


@newtons
def test_the_search_steps_back_from_nan(make):
    model = network()
    start = flat(model)

    def closure():
        poison = torch.nan if (flat(model) - start).norm() > 0.1 else 1.0
        return mse(model, X, y)() * poison

    first = make(model.parameters()).step(closure)
    assert closure() < first


@newtons
def test_a_failed_search_says_so_and_restores_the_weights(make):
    model, calls = network(), []

    def closure():
        calls.append(None)
        return mse(model, X, y)() + (len(calls) > 1)

    optimizer = make(model.parameters())
    with pytest.warns(rla.ConvergenceWarning, match="found no step"):
        optimizer.step(closure)
    assert torch.equal(flat(model), flat(network()))
    assert not optimizer.converged


@newtons
def test_the_search_ignores_clipping(make):
    def closure(model, optimizer):
        def clipped():
            loss = with_backward(optimizer, mse(model, X, y))()
            nn.utils.clip_grad_norm_(model.parameters(), 1e-4)
            return loss

        return clipped

    assert_close(after(make, closure=closure), after(make))


@newtons
def test_accumulation_outside_the_closure_is_refused(make):
    model = network()
    mse(model, X[:9], y[:9])().backward()
    with pytest.raises(RuntimeError, match="whole loss inside the closure"):
        make(model.parameters()).step(lambda: mse(model, X, y)().backward())


@newtons
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_steps_after_convergence_are_quiet_and_stay(make, dtype, noise):
    inputs = torch.cat((X, X[:, :1] - X[:, 1:2], 0 * X[:, :1]), dim=1).to(dtype)
    targets = (X[:, :2] * 3 + noise * y).to(dtype)
    model = nn.Linear(6, 2).to(dtype)
    optimizer = make(model.parameters())
    train(optimizer, mse(model, inputs, targets), 25)
    assert optimizer.converged
    A = torch.cat((X, X.new_ones(len(X), 1)), dim=1)
    best = A @ torch.linalg.lstsq(A, targets.double()).solution
    assert_close(
        model(inputs).double(), best, atol=2e-3 if dtype == torch.float32 else 1e-7, rtol=0
    )
    assert flat(model).norm() < 10
