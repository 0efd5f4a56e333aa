"""Matrix functions from the eigenvalues of a Lanczos matrix (Golub and Meurant, 1994)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.core.precision import in_double
from torch_randnla.krylov.expansion import Elementwise, Expansion, Rule
from torch_randnla.krylov.lanczos import BlockLanczos, Lanczos
from torch_randnla.krylov.products import CountedOperator


class Ritz(NamedTuple):
    """For each run: the eigenvalues of T, the ends of its eigenvectors, and the next β."""

    nodes: Tensor
    first: Tensor
    last: Tensor
    beta: Tensor

    @property
    def residuals(self) -> Tensor:
        return self.beta[:, None] * self.last.abs()


class LanczosExpansion(Expansion):
    """f(A)v ≈ |v| Q f(T) e₁ for each column v, which makes v*f(A)v a Gauss quadrature.

    The basis is kept for `apply` while it is small, if ``keep`` is set or a gradient will need
    it. Otherwise `apply` repeats the recurrence.
    """

    def __init__(
        self,
        A: CountedOperator,
        start: Tensor,
        *,
        keep: bool | None = None,
        reorthogonalize: bool = False,
    ) -> None:
        super().__init__(A, start)
        room = 0 if keep is False else A.workspace // (3 * max(start.shape[1], 1))
        self.run = Lanczos(A, start, keep=room, reorthogonalize=reorthogonalize)
        self._ritz: dict[int, Ritz] = {}
        if keep is None and not reorthogonalize:
            self.run.advance(1)
            if not A.tracked:
                self.run.bases = None

    @property
    def steps(self) -> int:
        return self.run.steps

    @property
    def exact(self) -> Tensor:
        return ~self.run.active

    def advance(self, steps: int) -> None:
        self.run.advance(steps)

    def ritz(self, steps: int) -> Ritz:
        if steps not in self._ritz:
            shape = (self.start.shape[1], steps)
            nodes, first, last = torch.zeros(3, *shape, dtype=torch.float64, device="cpu")
            beta = nodes.new_zeros(len(nodes))
            for i, (values, vectors, beta[i]) in enumerate(self.run.ritz_pairs(steps)):
                if k := len(values):
                    nodes[i, :k], nodes[i, k:] = values, values[-1]
                    first[i, :k], last[i, :k] = vectors[0], vectors[-1]
            self._ritz[steps] = Ritz(*(x.to(self.A.device) for x in (nodes, first, last, beta)))
        return self._ritz[steps]

    def rule(self, steps: int) -> Rule:
        ritz = self.ritz(steps)
        return Rule(ritz.nodes, (ritz.first * self.run.norms[:, None]).square())

    def coefficients(self, f: Elementwise, steps: int) -> Tensor:
        values = self.rule(steps).values(f).detach().cpu()
        # The eigenvectors are found again: keeping them takes steps² numbers for each run.
        for row, (_, vectors, _) in zip(values, self.run.ritz_pairs(steps), strict=True):
            if k := len(vectors):
                row[:k] = vectors.to(row.dtype) @ (row[:k] * vectors[0])
        return values.T.to(self.A.device) * self.run.norms

    def apply(self, f: Elementwise) -> Tensor:
        return self.run.combine(self.start, self.coefficients(f, self.steps).T)


class SubspaceExpansion(Expansion):
    """f(A)Q, for the basis Q of ``depth`` blocks of block Lanczos, by continuing the same run.

    ``start`` is that Q, and a rule has one row, for tr Q*f(A)Q (Chen and Hallman, 2023).
    """

    def __init__(self, A: CountedOperator, block: Tensor, depth: int) -> None:
        self.run = BlockLanczos(A, block)
        self.run.advance(depth)
        self.depth = self.run.steps
        super().__init__(A, self.run.Q[:, : self.run.ends[self.depth]])
        self._pairs: dict[int, tuple[Tensor, Tensor]] = {}

    @property
    def steps(self) -> int:
        return self.run.steps - self.depth

    @property
    def exact(self) -> Tensor:
        return torch.tensor([self.run.exhausted], device=self.A.device)

    def advance(self, steps: int) -> None:
        self.run.advance(self.depth + steps)
        self.start = self.run.Q[:, : self.start.shape[1]]

    def _eigh(self, steps: int) -> tuple[Tensor, Tensor]:
        if steps not in self._pairs:
            size = self.run.ends[self.depth + steps]
            self._pairs[steps] = torch.linalg.eigh(self.run.T[:size, :size])
        return self._pairs[steps]

    def rule(self, steps: int) -> Rule:
        nodes, U = self._eigh(steps)
        return Rule(nodes[None], U[: self.start.shape[1]].abs().square().sum(dim=0)[None])

    def coefficients(self, f: Elementwise, steps: int) -> Tensor:
        left = self._eigh(steps)[1] * self.rule(steps).values(f).detach()
        return left @ self._eigh(steps)[1][: self.start.shape[1]].mH.to(left.dtype)

    def apply(self, f: Elementwise) -> Tensor:
        C = self.coefficients(f, self.steps)
        return self.run.Q[:, : len(C)] @ C.to(self.start.dtype)


class DenseExpansion(Expansion):
    """f(A) itself, from one product per column. ``start`` holds the eigenvectors."""

    def __init__(self, A: CountedOperator) -> None:
        M = A.to_dense()
        self.nodes, vectors = torch.linalg.eigh(in_double(M) / 2 + in_double(M).mH / 2)
        super().__init__(A, vectors.to(M.dtype))

    @property
    def steps(self) -> int:
        return 1

    @property
    def exact(self) -> Tensor:
        return torch.tensor([True], device=self.A.device)

    def advance(self, steps: int) -> None:
        """Nothing is left to do."""

    def rule(self, steps: int) -> Rule:
        return Rule(self.nodes[None], torch.ones_like(self.nodes)[None])

    def apply(self, f: Elementwise) -> Tensor:
        return self.start * f(self.nodes).detach().to(self.start.dtype)
