import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA

import torch_randnla as rla
from tests.lowrank.matrices import FORMS, decay, relative_error, wide, with_spectrum


@pytest.mark.parametrize("form", FORMS)
def test_matches_scikit_learn(form):
    X = with_spectrum(200, 90, decay(90)) + 0.01 * torch.randn(90)
    X = X * (torch.rand(200, 90) < 0.7)
    ours, theirs = rla.pca(FORMS[form](X), 5, rtol=1e-12), PCA(5, svd_solver="full").fit(X.numpy())
    slack = 0.1 if form == "operator" else 1e-9
    assert np.allclose(ours.explained_variance_ratio, theirs.explained_variance_ratio_, slack, 0)
    assert np.allclose(ours.explained_variance, theirs.explained_variance_, 1e-9, 0)
    assert np.allclose(ours.components, theirs.components_, atol=1e-5)
    scores = ours.transform(FORMS[form](X))
    assert np.allclose(scores, theirs.transform(X.numpy()), atol=1e-5)
    torch.testing.assert_close(ours.scores, scores, atol=1e-5, rtol=0)
    torch.testing.assert_close(ours.inverse_transform(ours.scores), ours.to_dense())


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("offset", [0.003, 100.0])
def test_large_dense_data_with_an_offset(offset, dtype):
    X = with_spectrum(3000, 100, decay(100), dtype) + offset * torch.rand(100, dtype=dtype)
    centred = wide(X) - wide(X).mean(0)
    result = rla.pca(X, 4)
    torch.testing.assert_close(
        result.S.double(), torch.linalg.svdvals(centred)[:4], rtol=1e-3, atol=0
    )
    true = relative_error(centred, (result.U * result.S) @ result.Vh)
    assert float(result.error) == pytest.approx(true, rel=1e-3)


def test_tolerance_is_the_unexplained_variance():
    X = with_spectrum(200, 90, decay(90)) + 1
    ratios = rla.pca(X.to_sparse(), tol=0.05**0.5).explained_variance_ratio
    assert ratios[:-1].sum() < 0.95 <= ratios.sum()


@pytest.mark.parametrize("form", ["numpy", "coo"])
def test_constant_data_and_no_centring(form):
    X = FORMS[form](torch.full((100, 70), 3.0))
    result = rla.pca(X, 2)
    assert result.S.max() < 1e-3 and result.error == 0
    assert float(rla.pca(X, 2, center=False).S[0]) == pytest.approx(3 * 7000**0.5)


def counts_and_a_large_column(low, high, gaps=False):
    X = torch.eye(60)[(torch.rand(20_000) ** 4 * 60).long()]
    X[:, 7] = torch.randint(low, high, (len(X),))
    if gaps:
        X[:, 8], X[0, 8] = 300.0, 0.0
    return X, torch.linalg.eigvalsh(X.double().T.cov()).flip(0)[:3]


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("column", [(94_000, 94_010), (10**6, 10**6 + 1), (10**7, 10**7 + 2, True)])
def test_a_large_mean_costs_no_accuracy(column, sparse):
    X, variances = counts_and_a_large_column(*column)
    result = rla.pca(X.to_sparse() if sparse else X, 3, rtol=1e-5, seed=0)
    torch.testing.assert_close(result.explained_variance.double(), variances, rtol=1e-3, atol=0)
    torch.testing.assert_close(result.mean, X.double().mean(0).float())


def test_an_operator_with_a_large_mean_warns():
    X, _ = counts_and_a_large_column(10**6, 10**6 + 2)
    with pytest.warns(rla.ConvergenceWarning, match="times its spread"):
        assert not rla.pca(rla.as_operator(X.__matmul__, X.shape, X.T.__matmul__), 3).converged
