import pytest
import torch
from torch.testing import assert_close

from torch_randnla.linalg import tsqr


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("rows", [3, 31, 32, 33, 50, 1000])
def test_it_is_a_unitary_factor_at_every_depth(rows, dtype, monkeypatch):
    monkeypatch.setattr(tsqr, "_BLOCK_ROWS", 16)
    M, Y = torch.randn(rows, 3, dtype=dtype), torch.randn(rows, 2, dtype=dtype)
    Q = tsqr.TSQR(M)
    assert torch.equal(Q.R, Q.R.triu())
    assert_close(Q.adjoint(M), torch.cat((Q.R, M.new_zeros(rows - 3, 3))))
    assert_close(Q.adjoint(Y).norm(dim=0), Y.norm(dim=0))
    assert_close(Q.apply(Q.adjoint(Y)), Y)
