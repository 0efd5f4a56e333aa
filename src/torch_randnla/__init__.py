"""Randomized numerical linear algebra for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from torch_randnla import integrations, sketch
from torch_randnla.core.convergence import ConvergenceWarning
from torch_randnla.core.estimate import Estimate

if TYPE_CHECKING:
    from torch_randnla import kernels, optim, return_types
    from torch_randnla.curvature import (
        EmpiricalFisher,
        GaussNewton,
        Hessian,
        Jacobian,
        KroneckerFactored,
        TraceMonitor,
        divergence,
        hessian_diagonal,
        hessian_trace,
        influence,
        laplacian,
        sketch_gradients,
    )
    from torch_randnla.estimators import (
        bernstein_samples,
        chernoff_samples,
        diagonal,
        eigsh,
        logdet,
        matvecs_needed,
        norm,
        quadratic_form,
        sampled_matmul,
        sparsify,
        spectral_density,
        spectral_projector,
        trace,
        trace_function,
    )
    from torch_randnla.krylov import apply_function, arnoldi, lanczos
    from torch_randnla.lowrank import (
        StreamingNystrom,
        StreamingSVD,
        cur,
        interpolative,
        nystrom,
        pca,
        pivoted_cholesky,
        pivoted_qr,
        rangefinder,
        select_columns,
        svd,
    )
    from torch_randnla.operators import EntryOperator, LinearOperator, as_operator
    from torch_randnla.solvers import (
        NystromPreconditioner,
        cg,
        coherence,
        eig_normal,
        leverage_scores,
        lsqr,
        lstsq,
        qr,
        sketched_inverse,
        solve,
        top_k_preconditioner,
    )

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "EmpiricalFisher",
    "EntryOperator",
    "Estimate",
    "GaussNewton",
    "Hessian",
    "Jacobian",
    "KroneckerFactored",
    "LinearOperator",
    "NystromPreconditioner",
    "StreamingNystrom",
    "StreamingSVD",
    "TraceMonitor",
    "apply_function",
    "arnoldi",
    "as_operator",
    "bernstein_samples",
    "cg",
    "chernoff_samples",
    "coherence",
    "cur",
    "diagonal",
    "divergence",
    "eig_normal",
    "eigsh",
    "hessian_diagonal",
    "hessian_trace",
    "influence",
    "integrations",
    "interpolative",
    "kernels",
    "lanczos",
    "laplacian",
    "leverage_scores",
    "logdet",
    "lsqr",
    "lstsq",
    "matvecs_needed",
    "norm",
    "nystrom",
    "optim",
    "pca",
    "pivoted_cholesky",
    "pivoted_qr",
    "qr",
    "quadratic_form",
    "rangefinder",
    "return_types",
    "sampled_matmul",
    "select_columns",
    "sketch",
    "sketch_gradients",
    "sketched_inverse",
    "solve",
    "sparsify",
    "spectral_density",
    "spectral_projector",
    "svd",
    "top_k_preconditioner",
    "trace",
    "trace_function",
]


def __getattr__(name: str) -> Any:
    """Load a name on its first use, which keeps the import short."""
    if name in ("kernels", "optim", "return_types"):
        return importlib.import_module(f"{__name__}.{name}")
    # Each of these imports those before it in any case.
    packages = ("operators", "krylov", "lowrank", "solvers", "estimators", "curvature")
    for package in packages if name in __all__ else ():
        module = importlib.import_module(f"{__name__}.{package}")
        if name in module.__all__:
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
