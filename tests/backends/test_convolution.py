"""The convolutions of CountSketches, against the scatter of the gradients that they stand for."""

import pytest
import torch

from torch_randnla.backends.convolution import add_convolved


def problem(size, count, groups, positions, widths, dtype):
    torch.manual_seed(0)
    left, right = (torch.randn(count, groups, positions, n, dtype=dtype) for n in widths)
    rows, columns = (
        (torch.randint(size, (n,)), torch.randn(n).sign()) for n in (groups * widths[0], widths[1])
    )
    return left, right, rows, columns


def scattered(size, left, right, rows, columns):
    gradients = (left.double().mT @ right.double()).flatten(1, 2) * rows[1][:, None] * columns[1]
    buckets = (rows[0][:, None] + columns[0]).flatten() % size
    return gradients.new_zeros(len(left), size).index_add_(1, buckets, gradients.flatten(1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [512, 1024, 8192, 600])
@pytest.mark.parametrize(
    ("count", "groups", "positions", "widths"),
    [(37, 1, 1, (300, 17)), (1, 1, 21, (5, 1300)), (3, 2, 7, (9, 1)), (20, 3, 2, (128, 64))],
)
def test_it_adds_the_scattered_gradients(size, count, groups, positions, widths, dtype):
    arguments = problem(size, count, groups, positions, widths, dtype)
    sums = torch.ones(count + 1, 2 * size, dtype=dtype)
    add_convolved(sums[:count, :size], *arguments)
    expected = torch.ones(sums.shape, dtype=torch.float64)
    expected[:count, :size] += scattered(size, *arguments)
    assert (sums - expected).norm() < 20 * torch.finfo(dtype).eps * expected.norm()


def test_examples_and_factors_keep_their_own_scales():
    left, right, rows, columns = problem(512, 6, 1, 1, (40, 30), torch.float32)
    left *= torch.tensor([1, 1e-30, 1e25, 0, 1e-40, torch.nan]).view(-1, 1, 1, 1)
    right *= torch.tensor([1, 1, 1e-25, 1, 1e20, 1]).view(-1, 1, 1, 1)
    sums, expected = torch.zeros(6, 512), scattered(512, left, right, rows, columns)
    add_convolved(sums, left, right, rows, columns)
    assert ((sums - expected).norm(dim=1) <= 2e-6 * expected.norm(dim=1))[:5].all()
    assert sums[5].isnan().all()


def test_hashes_of_another_length_are_refused():
    left, right, rows, columns = problem(512, 2, 1, 1, (4, 3), torch.float32)
    with pytest.raises(ValueError, match="cannot take"):
        add_convolved(torch.zeros(2, 512), left, right, columns, rows)
