"""The step against dense formulas, and what it does with known gradients."""

import pytest
import torch
from torch.testing import assert_close

from tests.optim.shampoo.problems import flat, network, noise, steps_for, train, trained
from torch_randnla.optim import SketchedShampoo
from torch_randnla.optim.shampoo import outliers
from torch_randnla.optim.shampoo.axes import Axis
from torch_randnla.optim.shampoo.factor import Factor, refreshed, tail_ratios
from torch_randnla.optim.shampoo.matrices import POWER, STEP_SIZE, oscillation_gain


def dense_power(U, values, trace, power):
    """(factor / tail)^power, by an eigendecomposition of the dense factor."""
    values, trace = values.flatten(), trace.sum()
    tail = (trace - values.sum()) / (len(U) - len(values))
    factor = U * values @ U.T + tail * (torch.eye(len(U)) - U @ U.T)
    spectrum, Q = torch.linalg.eigh(factor / tail)
    return Q * spectrum.clamp_min(1) ** power @ Q.T


def stored_power(state, side, power):
    return dense_power(*(state[f"{side}_{key}"][0] for key in ("basis", "values", "trace")), power)


def spiked(steps, rows=24, columns=40):
    """Gradients with two strong directions on each side, and the roots of their factors."""
    roots = []
    for size in (rows, columns):
        Q = torch.linalg.qr(noise(size, size, seed=size))[0]
        roots.append(Q * torch.tensor([20.0, 8.0] + [1.0] * (size - 2)) @ Q.T)
    return roots[0] @ noise(steps, rows, columns) @ roots[1], roots


def test_a_refresh_is_a_step_of_subspace_iteration_on_the_dense_average():
    def factor(size):
        U = torch.linalg.qr(noise(1, size, 3, seed=size))[0]
        values = torch.tensor([[[0.5, 0.2, 0.1]]]).double()
        trace = values.sum(2, keepdim=True) + 0.01 * size
        return Factor(U, values, trace, tail_ratios(values, trace, size), Axis(size, 0, size))

    left, right, G = factor(8), factor(11), noise(1, 8, 11)
    results = refreshed(left, right, G, G.square().sum().view(1, 1, 1), 0.7)
    for new, own, other, X in zip(
        results, (left, right), (right, results[0]), (G[0], G[0].T), strict=True
    ):
        U, seen = own.basis[0], X @ dense_power(*(part[0] for part in other[:3]), -1) @ X.T
        seen /= seen.trace()
        average = 0.7 * U * own.values[0] @ U.T + 0.3 * seen
        assert_close(new.trace, 0.7 * own.trace + 0.3)
        assert_close(new.values[0, 0], (U.T @ average @ U).diag())
        expected = torch.linalg.qr(average @ U)[0]
        assert_close((new.basis[0].T @ expected).abs(), torch.eye(3).double(), atol=1e-3, rtol=0)


def test_the_factors_find_the_true_spikes_and_the_steps_are_white():
    gradients, roots = spiked(300)
    steps, optimizer = steps_for(gradients, rank=4, factor_decay=0.98, every=1, betas=(0.0, 0.9))
    (state,) = optimizer.state.values()
    for side, root in zip(("left", "right"), roots, strict=True):
        whitened = torch.linalg.svdvals(stored_power(state, side, -0.5) @ root)
        assert whitened.min() > 0.85 and whitened.max() < 1.2
    spectrum = torch.linalg.svdvals(steps[100:].flatten(0, 1))
    assert spectrum[0] < 1.4 * spectrum[-1]


def test_the_step_is_the_whitened_momentum_with_even_rows_and_columns(monkeypatch):
    monkeypatch.setattr(outliers, "CAP", torch.inf)
    gradients, _ = spiked(15)
    gradients /= gradients.norm(dim=(1, 2), keepdim=True)
    steps, optimizer = steps_for(gradients, rank=4)
    (state,) = optimizer.state.values()
    momentum = sum(0.1 * 0.9**age * G for age, G in enumerate(gradients.flip(0)))
    ahead = 0.729 * momentum + 0.271 * gradients[-1]
    expected = stored_power(state, "left", -POWER) @ ahead @ stored_power(state, "right", -POWER)
    expected /= (state["left_energy"][0] * state["right_energy"][0]).sqrt()
    expected *= STEP_SIZE / expected.square().mean().sqrt()
    assert_close(steps[-1], expected, atol=1e-3, rtol=0)


def test_a_spike_between_two_refreshes_is_capped(monkeypatch):
    gradients = noise(15, 48, 64)
    gradients[12:] += noise(48, 1, seed=1).sign() * noise(1, 64, seed=2).sign() / 2

    def peak():
        values = torch.linalg.svdvals(steps_for(gradients)[0][-1])
        return values[0] / values.square().mean().sqrt()

    assert peak() < 2.3
    monkeypatch.setattr(outliers, "CAP", torch.inf)
    assert peak() > 3.5


def test_rows_and_columns_of_unequal_scale_take_equal_steps():
    scales = torch.logspace(0, 1, 30)[:, None] * torch.logspace(0, 1, 40)
    energy = steps_for(noise(120, 30, 40) * scales, rank=1)[0][40:].square()
    for sizes in (energy.mean((0, 1)).sqrt(), energy.mean((0, 2)).sqrt()):
        assert_close(sizes, torch.full_like(sizes, STEP_SIZE), rtol=0.15, atol=0)


def test_the_adamw_route_is_adamw():
    options = {"lr": 0.02, "betas": (0.8, 0.99), "eps": 1e-5, "weight_decay": 0.3}
    model = network()
    train(model, torch.optim.AdamW(model.parameters(), **options), 13)
    assert_close(flat(trained(route="adamw", **options)), flat(model))


def test_a_stack_and_a_convolution_step_like_their_matrices():
    gradients = noise(13, 3, 6, 10)
    stacked = steps_for(gradients, route="stack", rank=3)[0]
    for index in range(3):
        assert_close(stacked[:, index], steps_for(gradients[:, index], rank=3)[0])
    kernels = [G[None].permute(2, 1, 0, 3) for G in gradients]
    kernels = [G.contiguous(memory_format=torch.channels_last) for G in kernels]
    matrices = [G.flatten(1) for G in kernels]
    assert_close(steps_for(kernels, rank=3)[0].flatten(2), steps_for(matrices, rank=3)[0])


def test_it_trains_sooner_than_adamw_on_correlated_inputs():
    _, (_, root) = spiked(1)
    target = noise(24, 40, seed=1) / 6

    def final_loss(make, lr):
        weight = torch.zeros_like(target, requires_grad=True)
        optimizer = make([weight], lr=lr, weight_decay=0)
        for step, inputs in enumerate(noise(60, 40, 32)):
            optimizer.param_groups[0]["lr"] = lr * (1 - step / 60)
            optimizer.zero_grad()
            ((weight - target) @ root @ inputs).square().mean().backward()
            optimizer.step()
        return ((weight - target) @ root).square().sum().item()

    adamw = min(final_loss(torch.optim.AdamW, lr) for lr in (0.02, 0.05, 0.1, 0.2))
    assert final_loss(SketchedShampoo, 0.1) < adamw / 4


@pytest.mark.parametrize("route", ["matrix", "adamw"])
def test_the_inverse_root_is_symmetric_and_its_square_gives_the_step(route):
    gradients, _ = spiked(200)
    gradients *= 7 / gradients.norm(dim=(1, 2), keepdim=True)
    steps, optimizer = steps_for(gradients, rank=4, route=route)
    (weight,) = optimizer.state

    def root(x):
        return optimizer.inverse_root(weight, x)

    x, y = noise(2, 24, 40, seed=5)
    assert_close((x * root(y)).sum(), (y * root(x)).sum())
    momentum = sum(0.1 * 0.9**age * G for age, G in enumerate(gradients.flip(0)))
    if route == "matrix":
        momentum = (0.729 * momentum + 0.271 * gradients[-1]) / (0.729 + 0.271 * 19)
    error = (root(root(momentum)) - steps[-1]).norm() / steps[-1].norm()
    assert error < (0.25 if route == "matrix" else 1e-9)


def test_the_stability_limit_is_where_the_momentum_recursion_diverges():
    optimizer = SketchedShampoo([torch.zeros(2, requires_grad=True)], betas=(0.8, 0.9))
    limit = optimizer.stability_limit(optimizer.param_groups[0])
    for factor in (0.99, 1.01):
        x, momentum = 1.0, 0.0
        for _ in range(2000):
            momentum = 0.8 * momentum + 0.2 * x
            x -= factor * limit / oscillation_gain(0.8) * (0.512 * momentum + 0.488 * x)
        assert (abs(x) > 1) == (factor > 1)
