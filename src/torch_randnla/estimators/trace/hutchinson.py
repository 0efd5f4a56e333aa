"""Traces from independent probes, of the whole matrix or of what a basis leaves of it."""

import math

import torch
from torch import Tensor

from torch_randnla.core.long_sums import inner
from torch_randnla.core.precision import in_double, sum_in_double
from torch_randnla.core.random import Stream
from torch_randnla.estimators.sampling import (
    Estimator,
    RunningEstimate,
    average,
    enough,
    pooled_with_witness,
    rounding,
)
from torch_randnla.estimators.trace.batches import extend_bases, lengths, no_columns
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.linalg.norms import column_dots


class Hutchinson(Estimator):
    """The mean of ω*Aω (Girard, 1989; Hutchinson, 1990)."""

    pilot = 30

    def __init__(self, A: CountedOperator, rng: Stream, distribution: str) -> None:
        super().__init__(A, rng, distribution)
        self.samples: list[Tensor] = []

    def measure(self, probes: Tensor, products: Tensor) -> Tensor:
        return in_double(column_dots(probes, products))

    def spend(self, matvecs: int) -> None:
        for probes in self.blocks(matvecs):
            self.samples.append(self.measure(probes, self.A.attached(probes)))

    def summary(self) -> RunningEstimate:
        samples = torch.cat(self.samples, dim=-1).movedim(-1, 0)
        return average(samples).widened(rounding(self.A, samples.abs().mean(dim=0)))

    def plan(self, excess: float) -> int:
        count = sum(map(len, self.samples))
        return self.spent + enough(count, excess, growth=4) - count


class PlainHutchinson(Hutchinson):
    """`Hutchinson` on the whole matrix, which a witness leaves exact on a diagonal one.

    The witness ω measures A - D, for the diagonal D that the signs before it found. Its residual
    (A - D)ω shows the entries off the diagonal, which are the variance of the signs.
    """

    def __init__(self, A: CountedOperator, rng: Stream, distribution: str) -> None:
        super().__init__(A, rng, distribution)
        self.terms: Tensor | float = 0.0  # The sum of ω ∘ Aω, while a witness may follow.
        self.residual: Tensor | None = None

    def measure(self, probes: Tensor, products: Tensor) -> Tensor:
        samples = super().measure(probes, products)
        if not self.may_agree(max(self.drawn, 2)):
            return samples
        signs = slice(-1 if self.witnessed else None)
        self.terms = self.terms + (probes[..., signs] * products[..., signs]).sum(-1, keepdim=True)
        if not self.witnessed:
            return samples
        witness, diagonal = probes[..., -1:], self.terms / (self.drawn - 1)
        residual = products[..., -1:] - diagonal * witness
        self.residual = in_double(lengths(residual.detach()))[..., 0]
        last = sum_in_double(diagonal, -2) + super().measure(witness, residual)
        return torch.cat((samples[..., :-1], last), dim=-1)

    def summary(self) -> RunningEstimate:
        if self.residual is None:
            return super().summary()
        samples = torch.cat(self.samples, dim=-1).movedim(-1, 0)
        summary = pooled_with_witness(average(samples), 2**0.5 * self.residual, len(samples))
        return summary.widened(rounding(self.A, samples.abs().mean(dim=0)))


class HutchPlusPlus(Hutchinson):
    """Trace the dominant subspace exactly and probe the rest (Meyer et al., 2021)."""

    minimum, held = 3, 1.5

    def __init__(self, A: CountedOperator, rng: Stream, distribution: str) -> None:
        super().__init__(A, rng, distribution)
        self.Q = self.AQ = no_columns(A)
        self.known = in_double(self.Q.new_zeros(()))

    def deflate(self, count: int) -> None:
        # Continuous whatever the probes are: signs can lose rank by chance.
        sketch = self.A.attached(self.probes(count, "gaussian")).detach()
        new = extend_bases(self.Q, sketch)
        products = self.A.attached(new)
        self.known = self.known + in_double(column_dots(new, products)).sum(-1, keepdim=True)
        self.Q, self.AQ = torch.cat((self.Q, new), -1), torch.cat((self.AQ, products), -1)
        self.spent += 2 * count

    def measure(self, probes: Tensor, products: Tensor) -> Tensor:
        inside = inner(self.Q, probes)
        G = probes - self.Q @ inside
        rest = super().measure(G, products - self.AQ @ inside)
        if self.distribution == "sphere":
            rest = rest * (G.shape[-2] - self.Q.shape[-1]) / super().measure(G, G).real
        return self.known + rest

    def spend(self, matvecs: int) -> None:
        if not self.spent:
            self.deflate(matvecs // 3)
        super().spend(matvecs)


class AdaptiveHutchPlusPlus(HutchPlusPlus):
    """Hutch++ that enlarges its basis for as long as that saves more probes than it costs.

    The rule is that of Persson, Cortinovis and Kressner (2022). The saving is measured on the
    first probes, whose products serve every basis, so it holds for any matrix and distribution.
    """

    pilot = 24

    def __init__(self, A: CountedOperator, rng: Stream, distribution: str) -> None:
        super().__init__(A, rng, distribution)
        self.first: tuple[Tensor, Tensor] | None = None
        self.deflating = True
        self.predicted, self.setbacks = math.inf, 0

    def spend(self, matvecs: int) -> None:
        if self.first is None:
            self.deflate(max(1, matvecs // 6))
            probes = self.draw(matvecs - self.spent)
            self.first, self.spent = (probes, self.A.attached(probes)), matvecs
        elif self.deflating and matvecs >= self.spent + 2:
            self.deflate((matvecs - self.spent) // 2)
        else:
            super().spend(matvecs)
            return
        self.samples = [self.measure(*self.first)]

    def plan(self, excess: float) -> int:
        rank, count = self.Q.shape[1], len(self.samples[0])
        step = 2 * max(2, rank // 2)
        if self.deflating:
            total = 2 * rank + count * excess**2
            self.setbacks = self.setbacks + 1 if total >= self.predicted else 0
            self.predicted = total
            self.deflating = self.setbacks < 2 and total > self.spent + step
        return self.spent + step if self.deflating else super().plan(excess)
