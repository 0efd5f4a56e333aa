"""Full precision under TF32, and float64's accuracy on a device without it."""

import math
import threading

import pytest
import torch
from torch.nn.functional import conv1d

from tests.devices.counts import counting
from torch_randnla.core import counter
from torch_randnla.core.precision import (
    RunningSum,
    cast_like,
    full_precision,
    in_double,
    sum_in_double,
    training_precision,
)
from torch_randnla.core.random import Stream


def switches():
    return torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32


def test_products_and_convolutions_keep_float32(device, tf32):
    x = torch.randn(16, 16, 16)
    for product in (torch.matmul, conv1d):
        found = full_precision(product)(x.to(device), x.to(device)).cpu()
        assert (found - product(x.double(), x.double())).abs().max() < 5e-4


def test_the_users_pass_has_the_users_switches_and_an_error_restores_them(tf32):
    @full_precision
    @full_precision
    def step():
        with training_precision():
            assert switches() == (True, True)
        assert not switches()[0]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        step()


def test_a_thread_that_ends_first_leaves_the_other_its_precision(tf32):
    entered, release = threading.Event(), threading.Event()
    other = threading.Thread(target=full_precision(lambda: (entered.set(), release.wait())))
    other.start()
    entered.wait()

    @full_precision
    def outlast():
        release.set()
        other.join()
        return switches()[0]

    assert not outlast()


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_the_newer_switches_come_back_and_still_follow_the_general_one():
    backends = torch.backends
    parts = backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv, backends.cudnn.rnn

    def read():
        return [part.fp32_precision for part in parts]

    def write(general, values):
        backends.fp32_precision = general
        for part, value in zip(parts, values, strict=True):
            part.fp32_precision = value

    before = read()
    try:
        write("tf32", ["none", "bf16", "none", "ieee"])
        assert full_precision(read)()[:2] == ["ieee", "ieee"]
        assert read() == ["tf32", "bf16", "tf32", "ieee"]
        backends.fp32_precision = "ieee"
        assert read() == ["ieee", "bf16", "ieee", "ieee"]
    finally:
        write("none", before)


@pytest.mark.parametrize("level", ["high", "medium"])
def test_the_matmul_precision_comes_back(level):
    torch.set_float32_matmul_precision(level)
    try:
        assert full_precision(torch.get_float32_matmul_precision)() == "highest"
        assert torch.get_float32_matmul_precision() == level
    finally:
        torch.set_float32_matmul_precision("highest")


def test_sums_that_cancel_keep_their_digits(dense_device):
    big = torch.randn(3, 5000) * 1e4
    x = torch.cat((big, torch.rand(3, 77), -big.flip(1)), 1)
    exact = x.double().sum(1)
    assert (x.sum(1) - exact).abs().max() > 1e-3
    assert (sum_in_double(x.to(dense_device), 1).cpu() - exact).abs().max() < 2e-5
    assert abs(sum_in_double(x.to(dense_device)).cpu() - exact.sum()) < 2e-5
    for extreme in (math.inf, 3e38):
        x[0, 0] = extreme
        assert float(sum_in_double(x.to(dense_device))) == pytest.approx(extreme)


def test_a_running_sum_keeps_small_terms_and_never_waits(dense_device):
    terms = torch.cat((torch.full((1, 2), 1e8), torch.rand(40, 2)))
    first, *rest = terms.to(dense_device)
    with counting() as counts:
        running = RunningSum(first)
        for term in rest:
            running.add(term)
    assert not counts.syncs
    assert (running.total().cpu() - terms.double().sum(0)).abs().max() < 1e-4


def test_gradients_pass_through_double_and_back(dense_device):
    x = torch.arange(3.0, device=dense_device, requires_grad=True)
    cast_like(in_double(x).square(), x).sum().backward()
    assert x.grad.tolist() == [0, 2, 4]


def test_one_seed_is_one_sequence(dense_device):
    def draws(device):
        rng, like = Stream(5), torch.ones(9, device=device)
        found = rng.signs((70,), like), rng.integers(9, (20,), device), rng.permutation(9, device)
        return *found, rng.choice(like.cumsum(0), 20), rng.normal((20000,), like)

    for found, expected in zip(draws(dense_device), draws(torch.device("cpu")), strict=True):
        assert found.device == dense_device
        torch.testing.assert_close(found.cpu(), expected, rtol=0, atol=1.5e-6)


def test_normals_in_float32_are_right_at_the_ends_of_the_range():
    halves = torch.tensor([0, 1, 2**31 - 1, 2**31, 2**32 - 300, 2**32 - 1])
    z = (halves[:, None] << 32) | halves
    exact = counter.normal_pairs(z)
    error = (counter.single_normal_pairs(z) - exact).norm(dim=-1) / exact.norm(dim=-1)
    assert error.max() < 3e-7
