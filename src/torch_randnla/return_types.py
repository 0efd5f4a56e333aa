"""The classes of results, for annotations and ``isinstance``. Their constructors are private."""

from torch_randnla.core.estimate import Estimate
from torch_randnla.curvature.gradients.sketches import GradientSketches
from torch_randnla.curvature.input_traces import InputTrace
from torch_randnla.curvature.kronecker.operator import KroneckerInverse
from torch_randnla.curvature.results import DiagonalEstimate, TraceEstimate
from torch_randnla.estimators.sampled.sampled_matrix import SampledMatrix
from torch_randnla.estimators.spectral.density import Density
from torch_randnla.estimators.spectral.eigsh import Eigenpairs
from torch_randnla.kernels.cubature import Quadrature
from torch_randnla.krylov.arnoldi import ArnoldiResult
from torch_randnla.krylov.lanczos import LanczosResult
from torch_randnla.lowrank.results import (
    CholeskyResult,
    Factorization,
    NystromResult,
    PCAResult,
    PivotedQRResult,
    RangeResult,
    SVDResult,
)
from torch_randnla.lowrank.skeletons import ColumnID, CURResult, RowID, TwoSidedID
from torch_randnla.solvers.eig_normal import NormalEigResult
from torch_randnla.solvers.qr import QRResult
from torch_randnla.solvers.results import LeastSquaresSolution, Solution

__all__ = [
    "ArnoldiResult",
    "CURResult",
    "CholeskyResult",
    "ColumnID",
    "Density",
    "DiagonalEstimate",
    "Eigenpairs",
    "Estimate",
    "Factorization",
    "GradientSketches",
    "InputTrace",
    "KroneckerInverse",
    "LanczosResult",
    "LeastSquaresSolution",
    "NormalEigResult",
    "NystromResult",
    "PCAResult",
    "PivotedQRResult",
    "QRResult",
    "Quadrature",
    "RangeResult",
    "RowID",
    "SVDResult",
    "SampledMatrix",
    "Solution",
    "TraceEstimate",
    "TwoSidedID",
]
