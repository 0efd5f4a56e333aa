"""What torch.optim promises."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import OneCycleLR
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

from tests.optim.shampoo.problems import (
    batch,
    flat,
    network,
    noise,
    saved,
    shampoo,
    steps_for,
    train,
    trained,
)
from torch_randnla.optim import SketchedShampoo


def test_layers_batched_by_shape_match_a_group_for_each():
    model = network()
    groups = [{"params": [named]} for named in model.named_parameters()]
    train(model, SketchedShampoo(groups, lr=0.01, rank=3), 13)
    assert_close(flat(model), flat(trained()))
    assert model(batch(12)) < network()(batch(12))


def test_more_layers_of_one_shape_cost_no_more_matrix_products():
    def products(layers):
        weights = [torch.ones(8, 12, requires_grad=True) for _ in range(layers)]
        for weight in weights:
            weight.grad = torch.ones(8, 12)
        optimizer = SketchedShampoo(weights, route="matrix")
        with FlopCounterMode(display=False, custom_mapping=ONE_EACH) as mode:
            optimizer.step()
        return mode.get_total_flops()

    assert 0 < products(1) == products(6)


ONE_EACH = {torch.ops.aten.bmm: lambda *args, **kwargs: 1}


def test_each_group_has_its_own_options():
    gradients, options = noise(13, 8, 12), {"rank": 2, "every": 3, "betas": (0.5, 0.9), "seed": 4}
    weights = [torch.zeros_like(gradients[0], requires_grad=True) for _ in range(2)]
    optimizer = SketchedShampoo(weights[:1], lr=1.0, weight_decay=0)
    optimizer.add_param_group({"params": weights[1], "lr": 0.5, "maximize": True, **options})
    for G in gradients:
        weights[0].grad = weights[1].grad = G
        optimizer.step()
    assert_close(weights[0], -steps_for(gradients)[0].sum(0))
    assert_close(weights[1], 0.5 * steps_for(gradients, **options)[0].sum(0))


def test_a_scheduler_sets_the_rate_and_the_momentum():
    gradients = noise(6, 8, 12)
    weights = [torch.zeros_like(gradients[0], requires_grad=True) for _ in range(2)]
    scheduled, by_hand = SketchedShampoo(weights[:1]), SketchedShampoo(weights[1:])
    scheduler = OneCycleLR(scheduled, max_lr=0.1, total_steps=7)
    for G in gradients:
        weights[0].grad = weights[1].grad = G
        group = scheduled.param_groups[0]
        by_hand.param_groups[0].update(lr=torch.tensor(group["lr"]), betas=group["betas"])
        for stepper in (scheduled, by_hand, scheduler):
            stepper.step()
    assert_close(*weights)
    assert weights[0].abs().mean() > 0.01


def test_a_closure_accumulation_a_scaler_and_autocast_change_nothing():
    model = network(torch.float32)
    optimizer, scaler = shampoo(model), torch.amp.GradScaler("cpu")

    def closure():
        optimizer.zero_grad()
        model(batch(0)).backward()
        return "loss"

    assert optimizer.step(closure) == "loss"
    for step in (1, None, 2):
        optimizer.zero_grad()
        for half in batch(step or 0).chunk(2):
            scaler.scale(model(half) * (0.5 if step else torch.inf)).backward()
        with torch.autocast("cpu"):
            scaler.step(optimizer)
        scaler.update()
    assert_close(flat(model), flat(trained(3, torch.float32)), atol=1e-4, rtol=0)
    assert optimizer.skipped_steps() == 0


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("route", ["matrix", "adamw"])
def test_half_precision_rounds_only_the_weights(dtype, route):
    gradients = noise(13, 8, 12).to(dtype)
    expected = steps_for(gradients.float(), route=route)[0].to(dtype)
    assert torch.equal(steps_for(gradients, route=route)[0], expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("interrupt", [0, 3, 13])
def test_resuming_is_exact(dtype, interrupt):
    model = network(dtype)
    first = shampoo(model, seed=5)
    train(model, first, interrupt)
    second = shampoo(model, lr=1.0, rank=2)
    second.load_state_dict(saved(first.state_dict()))
    assert torch.equal(flat(train(model, second, 17, interrupt)), flat(trained(17, dtype, seed=5)))


def test_loading_copies_the_state_to_the_parameters_device_and_runs_hooks():
    model = network(torch.float32)
    first = shampoo(model)
    train(model, first, 2)
    second, seen = shampoo(network(torch.bfloat16).to("meta")), []
    second.register_load_state_dict_post_hook(lambda optimizer: seen.append(len(optimizer.state)))
    second.load_state_dict(first.state_dict())
    tensors = [v for state in second.state.values() for v in state.values() if torch.is_tensor(v)]
    assert {(t.device.type, t.dtype) for t in tensors} == {("meta", torch.float32)}
    assert seen == [len(first.state)]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_alike(clone):
    model = network()
    optimizer = shampoo(model)
    train(model, optimizer, 3)
    assert torch.equal(flat(train(*clone((model, optimizer)), 13, 3)), flat(trained()))


def test_a_refused_state_changes_nothing():
    model = network()
    optimizer = shampoo(model)
    train(model, optimizer, 3)
    newer, reshaped = saved(optimizer.state_dict()), saved(optimizer.state_dict())
    newer["param_groups"][0]["format"] = 99
    reshaped["state"][0]["momentum"] = torch.zeros(2, 2)
    for state, message in [
        (torch.optim.AdamW(model.parameters()).state_dict(), "not a saved SketchedShampoo"),
        (newer, "format 99"),
        (reshaped, "same model"),
        (shampoo(nn.Linear(2, 2)).state_dict(), "doesn't match the size"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    assert torch.equal(flat(train(model, optimizer, 13, 3)), flat(trained()))


@pytest.mark.parametrize(
    "options",
    [
        {"lr": -1},
        {"betas": (0.9, 1.0)},
        {"betas": 0.9},
        {"eps": 0},
        {"weight_decay": torch.nan},
        {"rank": 0},
        {"rank": 2.5},
        {"every": 0},
        {"factor_decay": 1},
        {"route": "muon"},
        {"seed": "a"},
    ],
    ids=str,
)
def test_a_bad_option_is_named_and_its_group_is_not_added(options):
    weight, (name,) = torch.zeros(2, 2, requires_grad=True), options
    with pytest.raises((ValueError, TypeError), match=name):
        SketchedShampoo([weight], **options)
    optimizer = SketchedShampoo([weight])
    with pytest.raises((ValueError, TypeError), match=name):
        optimizer.add_param_group({"params": [torch.zeros(2, requires_grad=True)], **options})
    assert len(optimizer.param_groups) == 1


def test_complex_and_flattened_parameters_are_refused():
    with pytest.raises(TypeError, match="real, dense"):
        SketchedShampoo([torch.zeros(2, 2, dtype=torch.complex64, requires_grad=True)])
    weight = torch.zeros(3, 3, requires_grad=True)
    optimizer = SketchedShampoo([weight])
    weight.data = weight.data.flatten()
    with pytest.raises(ValueError, match="fully_shard"):
        optimizer.step()


def test_scalars_empty_frozen_and_transposed_parameters():
    shapes = [(), (), (0, 3), (1, 5), (5, 1), (2, 2), (1, 1, 1), (4, 6)]
    weights = [torch.zeros(shape, requires_grad=True) for shape in shapes]
    weights.append(torch.zeros(6, 4).T.requires_grad_())
    frozen = torch.zeros(4, 6)
    optimizer = SketchedShampoo([*weights, frozen], route="matrix", rank=50)
    for weight in weights:
        weight.grad = noise(*weight.shape, dtype=torch.float32)
    optimizer.step()
    assert all((w * w.grad).sum() < 0 for w in weights if w.numel())
    assert_close(weights[-1], weights[-2])
    assert frozen not in optimizer.state


def test_state_that_is_offloaded_or_cleared_between_steps_is_honoured():
    model = network()
    optimizer = shampoo(model)
    for step in range(13):
        train(model, optimizer, step + 1, step)
        for state in optimizer.state.values():
            for key in set(state) - {"step"}:
                old, state[key] = state[key], state[key].clone()
                old.fill_(torch.nan)
    assert torch.equal(flat(model), flat(trained()))
    fresh = copy.deepcopy(model)
    optimizer.state.clear()
    assert torch.equal(flat(train(model, optimizer, 2)), flat(train(fresh, shampoo(fresh), 2)))


def test_a_layer_that_is_unfrozen_later_starts_afresh():
    gradients = noise(16, 8, 12)
    early, late = (torch.zeros_like(gradients[0]) for _ in range(2))
    optimizer = SketchedShampoo([early.requires_grad_(), late], 1.0, weight_decay=0, route="matrix")
    for step, early.grad in enumerate(gradients):
        if step >= 3:
            late.requires_grad_().grad = early.grad
        optimizer.step()
    assert_close(early, -steps_for(gradients)[0].sum(0))
    assert_close(late, -steps_for(gradients[3:])[0].sum(0))
