"""Gradients that break other optimizers."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.optim.shampoo.problems import (
    batch,
    flat,
    network,
    noise,
    saved,
    shampoo,
    steps_for,
    train,
)
from torch_randnla.optim import SketchedShampoo
from torch_randnla.optim.shampoo.matrices import STEP_SIZE

routes = pytest.mark.parametrize("route", ["matrix", "adamw"])
GRADIENTS = noise(60, 12, 20, dtype=torch.float32)


def statistics(optimizer):
    (state,) = optimizer.state.values()
    return {key: value for key, value in state.items() if key not in ("step", "skipped")}


def assert_healthy(optimizer):
    for key, value in statistics(optimizer).items():
        assert value.isfinite().all()
        if key.endswith("basis"):
            assert_close(value[0].T @ value[0], torch.eye(value.shape[2]), atol=1e-4, rtol=0)


@routes
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf, 1e30])
@pytest.mark.parametrize("before", [0, 11, 12])
def test_a_gradient_that_is_not_finite_changes_nothing_and_is_reported(route, bad, before):
    weight = GRADIENTS[0].clone().requires_grad_()
    optimizer = SketchedShampoo([weight], route=route)
    optimizer.step()
    for weight.grad in GRADIENTS[:before]:
        optimizer.step()
    expected = copy.deepcopy((weight, statistics(optimizer)))
    weight.grad = GRADIENTS[before].clone()
    weight.grad[3, 4] = bad
    optimizer.step()
    assert_close((weight, statistics(optimizer)), expected, rtol=0, atol=0)
    assert optimizer.skipped_steps() == 1
    with pytest.warns(RuntimeWarning, match="skipped up to 1 steps"):
        optimizer.state_dict()
    weight.grad = GRADIENTS[-1]
    optimizer.step()
    assert 1e-4 < (weight - expected[0]).abs().mean() < 1e-2
    assert_healthy(optimizer)


def test_one_bad_expert_leaves_the_others_alone():
    gradients = noise(13, 3, 6, 10)
    expected = steps_for(gradients, route="stack")[0]
    gradients[4, 0], gradients[5:, 1] = torch.nan, 0
    steps = steps_for(gradients, route="stack")[0]
    assert_close(steps[:, 2], expected[:, 2])
    assert not steps[4, 0].any() and not steps[5:, 1].any()


def test_zero_gradients_leave_only_the_decay():
    weight = torch.ones(12, 20, requires_grad=True)
    optimizer = SketchedShampoo([weight], lr=0.1, weight_decay=0.5)
    for weight.grad in torch.zeros(13, 12, 20):
        optimizer.step()
    assert_close(weight, torch.full_like(weight, 0.95**13))
    assert optimizer.skipped_steps() == 0
    steps, optimizer = steps_for(torch.cat((torch.zeros(13, 12, 20), GRADIENTS)))
    assert_close(steps[-1].square().mean().sqrt(), torch.tensor(STEP_SIZE), rtol=0.01, atol=0)
    assert_healthy(optimizer)


@pytest.mark.parametrize("rank", [1, 4, 1000])
def test_a_gradient_of_rank_one_gives_a_step_along_its_signs(rank):
    G = GRADIENTS[0, :, :1].sign() * GRADIENTS[1, :1].sign()
    steps, optimizer = steps_for([G] * 30, rank=rank)
    assert_close(steps, STEP_SIZE * G.expand_as(steps), atol=0.02, rtol=0)
    assert_healthy(optimizer)


def test_a_single_nonzero_entry_takes_a_step_of_the_usual_size():
    G = torch.zeros(40, 50)
    G[3, 4] = 1
    steps, optimizer = steps_for([G] * 30)
    assert_close(steps, STEP_SIZE * G.expand_as(steps), atol=0.02, rtol=0)
    assert_healthy(optimizer)


@routes
def test_a_huge_gradient_is_soon_forgotten(route):
    gradients = noise(200, 12, 20, dtype=torch.float32)
    expected = steps_for(gradients, route=route)[0]
    gradients[15] *= 1e15
    steps, optimizer = steps_for(gradients, route=route)
    assert steps.abs().max() < 2 * expected.abs().max()
    assert (steps[-1] - expected[-1]).norm() < 0.3 * expected[-1].norm()
    assert_healthy(optimizer)


def test_a_huge_first_gradient_does_not_silence_the_rest():
    gradients = 0.1 * noise(90, 12, 20, dtype=torch.float32) + GRADIENTS[0]
    gradients[0] *= -1e15
    assert (
        torch.cosine_similarity(steps_for(gradients)[0][-1].ravel(), GRADIENTS[0].ravel(), 0) > 0.5
    )


@pytest.mark.parametrize("scale", [2.0**-50, 2.0**50])
def test_the_scale_of_the_gradients_does_not_matter(scale):
    assert_close(steps_for(scale * GRADIENTS[:13])[0], steps_for(GRADIENTS[:13])[0])


def test_a_parameter_with_no_gradient_stays_and_resumes():
    def run(interrupt):
        model = network()
        optimizer = shampoo(model)
        start = model.second.weight.detach().clone()
        for step in range(16):
            optimizer.zero_grad()
            model(batch(step)).backward()
            if step < 5:
                model.second.weight.grad = model.second.bias.grad = None
            optimizer.step()
            assert torch.equal(model.second.weight, start) == (step < 5)
            if step == interrupt:
                state, optimizer = saved(optimizer.state_dict()), shampoo(model)
                optimizer.load_state_dict(state)
        return flat(model)

    assert torch.equal(run(interrupt=2), run(interrupt=None))


@routes
def test_sparse_gradients_match_dense_ones(route):
    def run(sparse):
        torch.manual_seed(0)
        table = nn.Embedding(30, 6, sparse=sparse).double()
        optimizer = SketchedShampoo(table.parameters(), route=route, rank=2)
        for step in range(3):
            optimizer.zero_grad()
            table(batch(step)).sin().sum().backward()
            optimizer.step()
        return table.weight

    assert_close(run(sparse=True), run(sparse=False))


def test_a_step_leaves_the_gradients_and_the_global_generator_alone():
    model = network()
    model(batch(0)).backward()
    before = copy.deepcopy(([p.grad for p in model.parameters()], torch.get_rng_state()))
    shampoo(model).step()
    assert_close(([p.grad for p in model.parameters()], torch.get_rng_state()), before)


def test_a_step_reads_nothing_back_and_needs_no_float64():
    class Strict(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            waiting = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
            assert not waiting & set(op.tags) and "check_errors" not in str(op), op
            result = op(*args, **(kwargs or {}))
            assert getattr(result, "dtype", None) != torch.float64, op
            return result

    model = network(torch.float32)
    optimizer = shampoo(model)
    train(model, optimizer, 10)
    with Strict():
        optimizer.step()
        optimizer.step()
    # A tensor on this device has no values, so that even the first step cannot have read any.
    model = network(torch.float32).to("meta")
    for p in model.parameters():
        p.grad = torch.empty_like(p)
    shampoo(model).step()


@pytest.mark.parametrize("rank", [1, 3])
def test_gradients_of_low_rank_on_a_large_layer_are_followed_downhill(rank):
    left, right = (noise(4, size, rank, seed=size, dtype=torch.float32) for size in (200, 600))
    gradients = (left @ right.mT).repeat_interleave(6, dim=0)
    steps, optimizer = steps_for(gradients, betas=(0.0, 0.9))
    assert torch.cosine_similarity(steps.flatten(1), gradients.flatten(1)).min() > 0.1
    assert_healthy(optimizer)
