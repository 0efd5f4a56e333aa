"""What released programs rely on besides the public names."""

import importlib

import pytest
import torch
from torch import nn

import torch_randnla as rla

EXPORTS = {
    "core.random": "Stream",
    "plot.style": "new_axes",
    "operators": "EntryOperator LinearOperator as_operator",
    "krylov": "apply_function arnoldi lanczos",
    "lowrank": (
        "StreamingNystrom StreamingSVD cur interpolative nystrom pca pivoted_cholesky "
        "pivoted_qr rangefinder select_columns svd "
    ),
    "solvers": (
        "NystromPreconditioner cg coherence eig_normal leverage_scores lsqr lstsq qr "
        "sketched_inverse solve top_k_preconditioner "
    ),
    "estimators": (
        "bernstein_samples chernoff_samples diagonal eigsh logdet matvecs_needed norm "
        "quadratic_form sampled_matmul sparsify spectral_density spectral_projector trace "
        "trace_function "
    ),
    "curvature": "EmpiricalFisher GaussNewton Hessian TraceMonitor hessian_diagonal hessian_trace",
}
OPS = "dense hadamard hadamard_ khatri_rao sampled sparse_sign srft srht"


@pytest.mark.parametrize("path", EXPORTS)
def test_released_import_paths(path):
    module = importlib.import_module(f"torch_randnla.{path}")
    for name in EXPORTS[path].split():
        assert callable(getattr(module, name))
        assert getattr(module, name) is getattr(rla, name, getattr(module, name))


def test_the_ops_keep_their_names():
    for name in OPS.split():
        assert getattr(torch.ops.torch_randnla, name).default.name() == f"torch_randnla::{name}"


def test_a_subclass_defines_matmat_and_rmatmat():
    A = torch.randn(3, 2)

    class Mine(rla.LinearOperator):
        def _matmat(self, X):
            return A @ X

        def _rmatmat(self, Y):
            return A.T @ Y

    mine = Mine((3, 2), A.dtype, A.device)
    torch.testing.assert_close((mine.T @ mine).to_dense(), A.T @ A)


def test_documented_attributes():
    model, batch = nn.Linear(2, 1), (torch.randn(4, 2), torch.randn(4, 1))
    monitor = rla.TraceMonitor(model, nn.MSELoss())
    estimate = monitor.step(batch)
    assert (list(monitor.history), monitor.steps) == ([0], 1)
    assert float(monitor.history[0]) == float(estimate)
    preconditioner = rla.NystromPreconditioner(torch.eye(4), 2)
    assert (preconditioner.U.shape, preconditioner.eigenvalues.shape) == ((4, 2), (2,))
