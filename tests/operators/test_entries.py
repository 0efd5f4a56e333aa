import pytest
import torch

import torch_randnla as rla
from torch_randnla.operators import entries
from torch_randnla.operators.entries import EntryOperator, entries_of


class Lookup(EntryOperator):
    def __init__(self, A):
        super().__init__(A.shape, A.dtype, A.device)
        self.A = A

    def entries(self, rows, columns):
        return self.A[rows][:, columns]


@pytest.mark.parametrize("wrap", [Lookup, torch.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("shape", [(70, 45), (45, 70)])
def test_everything_follows_from_the_entries(wrap, shape, monkeypatch):
    monkeypatch.setattr(entries, "TEMPORARY", 500)
    A = torch.randn(shape, dtype=torch.complex128) * (torch.rand(shape) < 0.5)
    operator = entries_of(rla.as_operator(wrap(A)))
    rows, columns = torch.tensor([3, 3, 0]), torch.tensor([44, 1, 44, 2])
    X, Y = torch.randn(shape[1], 3, dtype=A.dtype), torch.randn(shape[0], 3, dtype=A.dtype)
    assert torch.equal(operator.entries(rows, columns), A[rows][:, columns])
    assert torch.equal(operator.columns(columns), A[:, columns])
    assert torch.equal(operator.diagonal(), A.diagonal())
    assert torch.equal(operator.to_dense(), A)
    torch.testing.assert_close(operator @ X, A @ X)
    torch.testing.assert_close(operator.H @ Y, A.mH @ Y)


def test_a_function_has_no_entries():
    assert entries_of(rla.as_operator(lambda X: X, (3, 3))) is None
