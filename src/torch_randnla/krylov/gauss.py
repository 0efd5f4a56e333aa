"""Matrix functions from the eigenvalues of a Lanczos matrix (Golub and Meurant, 1994)."""

import torch
from torch import Tensor

from torch_randnla.core.precision import HOST, cast_like, eps, in_double
from torch_randnla.krylov.expansion import Elementwise, Expansion, Rule, ScalarFunction
from torch_randnla.krylov.host import on_host
from torch_randnla.krylov.lanczos import BlockLanczos, Lanczos
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.krylov.radau import Ritz, lower_end, radau_rules, upper_end, within_domain


class LanczosExpansion(Expansion):
    """f(A)v ≈ |v| Q f(T) e₁ for each column v, which makes v*f(A)v a Gauss quadrature.

    The basis is kept for `apply` while it is small, if ``keep`` is set or a gradient will need
    it. Otherwise `apply` repeats the recurrence.

    For `error_bound`, an eigenvector on which the unit columns have a mean weight below ``unseen``
    is taken not to exist, and the spectrum is said to lie within the ends that ``known`` gives.
    """

    def __init__(
        self,
        A: CountedOperator,
        start: Tensor,
        *,
        keep: bool | None = None,
        reorthogonalize: bool = False,
        unseen: float = 0.0,
        known: tuple[float | None, float | None] | None = None,
    ) -> None:
        super().__init__(A, start)
        self.unseen, self.known = unseen, known or (None, None)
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
        return ~self.run.running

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
            self._ritz[steps] = Ritz(nodes, first, last, beta)
        return self._ritz[steps]

    def rule(self, steps: int) -> Rule:
        ritz = self.ritz(steps)
        return Rule(ritz.nodes, (ritz.first * self.run.norms[:, None]).square())

    def error_bound(self, f: ScalarFunction, strict: bool = True) -> Tensor:
        bound = super().error_bound(f)
        if self.run.exhausted:
            return bound
        started = self.run.norms > 0
        ritz = Ritz(*(part[started] for part in self.ritz(self.steps)))
        tridiagonals = [T for T in self.run.tridiagonals(self.steps) if len(T[0])]
        gauss = self.rule(self.steps).integrate(f)[started]
        noise = 2 * max(eps(self.A.dtype), 1e-14)
        for node, end in (
            (float(ritz.nodes.min()), lower_end(ritz, self.unseen, noise, self.known[0], strict)),
            (float(ritz.nodes.max()), upper_end(ritz, self.unseen, noise, self.known[1], strict)),
        ):
            if (end := within_domain(f, node, end)) != node:
                nodes, weights = radau_rules(tridiagonals, ritz, end)
                rule = Rule(nodes, weights * self.run.norms[started, None].square())
                gap = (rule.integrate(f.unchecked) - gauss).abs().nan_to_num(0.0)
                bound[started] = torch.maximum(bound[started], gap * self.run.running[started])
        return bound

    def coefficients(self, f: Elementwise, steps: int) -> Tensor:
        values = self.rule(steps).values(f).detach()
        # The eigenvectors are found again: keeping them takes steps² numbers for each run.
        for row, (_, vectors, _) in zip(values, self.run.ritz_pairs(steps), strict=True):
            if k := len(vectors):
                row[:k] = vectors.to(row.dtype) @ (row[:k] * vectors[0])
        return values.T * self.run.norms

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
        return torch.tensor([self.run.exhausted], device=HOST)

    def advance(self, steps: int) -> None:
        self.run.advance(self.depth + steps)
        self.start = self.run.Q[:, : self.start.shape[1]]

    def _eigh(self, steps: int) -> tuple[Tensor, Tensor]:
        if steps not in self._pairs:
            size = self.run.ends[self.depth + steps]
            self._pairs[steps] = torch.linalg.eigh(on_host(self.run.T[:size, :size]))
        return self._pairs[steps]

    def rule(self, steps: int) -> Rule:
        nodes, U = self._eigh(steps)
        return Rule(nodes[None], U[: self.start.shape[1]].abs().square().sum(dim=0)[None])

    def coefficients(self, f: Elementwise, steps: int) -> Tensor:
        left = self._eigh(steps)[1] * self.rule(steps).values(f).detach()
        return left @ self._eigh(steps)[1][: self.start.shape[1]].mH.to(left.dtype)

    def apply(self, f: Elementwise) -> Tensor:
        C = self.coefficients(f, self.steps)
        return self.run.Q[:, : len(C)] @ cast_like(C, self.start)


class DenseExpansion(Expansion):
    """f(A) itself, from one product per column. ``start`` holds the eigenvectors."""

    def __init__(self, A: CountedOperator) -> None:
        M = A.to_dense()
        nodes, vectors = torch.linalg.eigh(in_double(M) / 2 + in_double(M).mH / 2)
        self.nodes = on_host(nodes)
        super().__init__(A, cast_like(vectors, M))

    @property
    def steps(self) -> int:
        return 1

    @property
    def exact(self) -> Tensor:
        return torch.tensor([True], device=HOST)

    def advance(self, steps: int) -> None:
        """Nothing is left to do."""

    def rule(self, steps: int) -> Rule:
        return Rule(self.nodes[None], torch.ones_like(self.nodes)[None])

    def apply(self, f: Elementwise) -> Tensor:
        return self.start * cast_like(f(self.nodes).detach(), self.start)
