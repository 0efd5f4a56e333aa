import torch
from torch.testing import assert_close

from torch_randnla.linalg.batched_qr import batched_basis


def test_it_matches_householder_whatever_the_lengths_of_the_columns():
    torch.manual_seed(0)
    Y = torch.randn(3, 50, 12) * torch.logspace(0, -8, 12)
    Q, R = torch.linalg.qr(Y.double())
    expected = Q * R.diagonal(dim1=1, dim2=2).sign()[:, None]
    assert_close(batched_basis(Y).double(), expected, atol=1e-5, rtol=0)


def test_lost_rank_gives_short_columns_and_a_failure_stays_in_its_own_matrix():
    torch.manual_seed(0)
    Y = torch.randn(2, 300, 1) * torch.randn(2, 1, 40)
    Y[1, :, 5] = 0
    Q = batched_basis(Y)
    first = Q[0, :, :1]
    assert_close(first @ (first.T @ Y[0]), Y[0], atol=1e-3, rtol=0)
    assert torch.linalg.matrix_norm(Q[0], 2) < 1.02
    assert Q[1].isnan().all()
