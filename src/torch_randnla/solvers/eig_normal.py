"""RandDiag (He and Kressner, 2024): normal matrices, through one Hermitian eigenproblem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_randnla.core.checks import check_finite, check_real
from torch_randnla.core.precision import eps, full_precision, working_dtype
from torch_randnla.core.random import Seed, Stream
from torch_randnla.core.unpacking import Unpacks
from torch_randnla.linalg.norms import column_dots, nonzero_or_one
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.convert import MatrixLike, as_operator

_DRAWS = 3  # A bad draw is rare, so three mean that A is not normal.
_REPAIRS = 2  # After two, a fresh draw gains more.
# A repair takes this share of the vectors, so it costs little beside the first decomposition.
_REPAIRED_SHARE = 8
_LEAST_REPAIRED = 8  # So small a block costs nothing.


@dataclass(frozen=True, eq=False, repr=False)
class NormalEigResult(Unpacks):
    """A = Q diag(λ) Q*. It unpacks as ``eigenvalues, eigenvectors``.

    Attributes:
        eigenvalues: λ, in no particular order; for a family, a row for each member.
        eigenvectors: The unitary Q.
        residual: ‖A Q - Q diag(λ)‖_F/‖A‖_F; for a family, the largest.
    """

    _unpacks_to = ("eigenvalues", "eigenvectors")

    eigenvalues: Tensor
    eigenvectors: Tensor
    residual: Tensor

    def __repr__(self) -> str:
        shape = tuple(self.eigenvalues.shape)
        return f"NormalEigResult(shape={shape}, residual={float(self.residual):.2g})"


def _random_eigenvectors(family: Tensor, stream: Stream) -> Tensor:
    # With complex weights, this mixes the Hermitian and the skew-Hermitian part of each member.
    mixture = torch.tensordot(stream.normal((len(family),), family), family, dims=1)
    return torch.linalg.eigh(mixture + mixture.mH)[1]


def _rayleigh(Q: Tensor, AQ: Tensor, real: bool) -> tuple[Tensor, Tensor]:
    """The eigenvalues, and the squared residual of each member and vector."""
    values = column_dots(Q, AQ)
    values = values.real if real else values
    R = torch.addcmul(AQ, Q, values[:, None], value=-1)
    return values, column_dots(R, R).real


def _diagonalize(family: Tensor, real: bool, stream: Stream) -> tuple[Tensor, Tensor, Tensor]:
    """Eigenvalues, eigenvectors and the largest residual, for members of unit norm."""
    Q = _random_eigenvectors(family, stream)
    AQ, n = family @ Q, len(Q)
    values, squares = _rayleigh(Q, AQ, real)
    # Eigenvalues that the mixture happens to bring close have their vectors mixed. Those span an
    # invariant subspace, in which a new mixture is unlikely to meet the same accident.
    for _ in range(_REPAIRS):
        count = min(max(n // _REPAIRED_SHARE, _LEAST_REPAIRED), n)
        worst = squares.sum(dim=0).topk(count).indices
        V, AV = Q[:, worst], AQ[:, :, worst]
        rotation = _random_eigenvectors(V.mH @ AV, stream)
        V, AV = V @ rotation, AV @ rotation
        new_values, new_squares = _rayleigh(V, AV, real)
        if new_squares.sum() < squares[:, worst].sum():
            Q[:, worst], AQ[:, :, worst] = V, AV
            values[:, worst], squares[:, worst] = new_values, new_squares
    return values, Q, squares.sum(dim=1).max().sqrt()


def _as_family(A: MatrixLike) -> Tensor:
    if isinstance(A, list | tuple):
        members = [as_operator(member).to_dense() for member in A]
        if len(shapes := {tuple(member.shape) for member in members}) != 1:
            raise ValueError(f"A family needs matrices of one shape, but has {sorted(shapes)}.")
        return torch.stack(members)
    tensor = as_tensor(A)
    if tensor is None or tensor.layout != torch.strided:
        return as_operator(A).to_dense()
    return tensor.to(working_dtype(tensor.dtype))


@full_precision
@torch.no_grad()
def eig_normal(
    A: MatrixLike, *, hermitian: bool = False, rtol: float | None = None, seed: Seed = None
) -> NormalEigResult:
    """Diagonalize a normal matrix, such as a unitary one, or a commuting family of them.

    A random combination of the Hermitian and skew-Hermitian parts has the same eigenvectors (He
    and Kressner, 2024). Unlike those of `torch.linalg.eig`, they are orthonormal also where
    eigenvalues repeat. The results are complex, and carry no gradient.

    Args:
        A: An n×n matrix; or a family, as a list of them or a k×n×n tensor.
        hermitian: Say that every member is Hermitian. The eigenvalues are then real, and so are the
            eigenvectors of real input. Default: False.
        rtol: The largest residual that is accepted, by default 1e-7 in double and 3e-3 in single
            precision. A larger one raises a ValueError.
        seed: The source of randomness. Default: drawn from torch's global generator.

    Returns:
        A `NormalEigResult`, which unpacks as ``eigenvalues, eigenvectors``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> rotation = torch.tensor([[0.0, -1.0], [1.0, 0.0]])
        >>> sorted(rla.eig_normal(rotation, seed=0).eigenvalues.imag.round().tolist())
        [-1.0, 1.0]
    """
    given = _as_family(A).detach()
    if given.ndim not in (2, 3) or given.shape[-1] != given.shape[-2] or given.numel() == 0:
        raise ValueError(
            f"A must be a square matrix or a family of them, but has shape {tuple(given.shape)}."
        )
    check_finite("A", given)
    limit = 8 * eps(given.dtype) ** 0.5 if rtol is None else check_real("rtol", rtol, 0, 1)
    family = given.reshape(-1, *given.shape[-2:])
    parts = torch.view_as_real(family.resolve_conj()) if family.is_complex() else family
    largest = nonzero_or_one(parts.abs().flatten(1).amax(dim=1))[:, None, None]
    norms = torch.linalg.vector_norm(parts.flatten(1) / largest[:, 0], dim=1)[:, None, None]
    scale = largest * nonzero_or_one(norms)
    family = (family / scale).to(family.dtype if hermitian else family.dtype.to_complex())
    stream = Stream(seed)
    for _ in range(_DRAWS):
        values, Q, residual = _diagonalize(family, hermitian, stream)
        if residual <= limit:
            return NormalEigResult((values * scale[:, 0]).view(given.shape[:-1]), Q, residual)
    kind = "Hermitian" if hermitian else "normal"
    demand = f"A must be {kind}" if given.ndim == 2 else f"The matrices must be {kind} and commute"
    raise ValueError(
        f"{demand}, but no unitary matrix was found that leaves a relative residual below "
        f"rtol={limit:.2g}; the last left {float(residual):.2g}. Use torch.linalg.eig for a "
        "general matrix, or raise rtol if the data are noisy."
    )
