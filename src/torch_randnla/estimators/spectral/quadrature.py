"""Stochastic quadrature: probes for the trace, and enough steps to make the bias negligible."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.precision import HOST, eps
from torch_randnla.estimators.sampling import (
    FEW_SIGNS,
    RunningEstimate,
    Tolerance,
    average,
    block_sizes,
    enough,
    exactly,
    rounding,
)
from torch_randnla.estimators.spectral.gradients import derivatives, surrogate, with_gradient
from torch_randnla.krylov.expansion import (
    Expansion,
    Quadrature,
    ScalarFunction,
    bounded,
    quadrature,
    vector_change,
)
from torch_randnla.krylov.products import CountedOperator

# Steps are added until the bias is this share of the standard error.
_BIAS_SHARE = 0.25
# f'(A)v converges more slowly than v*f(A)v, so a gradient has a tolerance of its own.
_GRADIENT_RTOL = 3e-3


@dataclass(frozen=True)
class Plan:
    """How many probes to draw at first and at most, and the steps at which to check the bias."""

    probes: int
    max_probes: int
    tolerance: Tolerance | None
    ladder: Sequence[int]
    fixed_steps: bool


@dataclass(frozen=True)
class _Part:
    """One run's quadratic forms, and for each function the sum that has their gradient."""

    forms: Quadrature
    surrogates: list[Tensor]
    settled: bool
    steps: int


class StochasticQuadrature:
    """tr f(A) = offset + an optional known part + the mean of v*f(A)v over probes v.

    ``control`` may take from each v*f(A)v something of mean zero. ``signs`` says that the probes
    are random signs, whose samples can agree by chance.
    """

    def __init__(
        self,
        A: CountedOperator,
        functions: Sequence[ScalarFunction],
        plan: Plan,
        offset: float = 0.0,
        control: Callable[[Expansion, Quadrature], Quadrature] | None = None,
        signs: bool = True,
    ) -> None:
        self.control, self.signs = control, signs and not A.dtype.is_complex
        self.A, self.functions, self.plan, self.offset = A, functions, plan, offset
        self.sampled: list[_Part] = []
        self.known: _Part | None = None

    @property
    def count(self) -> int:
        return sum(part.forms.values.shape[1] for part in self.sampled)

    @property
    def _floor(self) -> float:
        """The relative bias that is not worth more steps."""
        return max(1e-7, 30 * eps(self.A.dtype))

    def _converge(
        self, run: Expansion, allowed: Callable[[Quadrature], Tensor], fewest: int = 0
    ) -> _Part:
        for steps in (steps for steps in self.plan.ladder if steps >= fewest):
            run.advance(steps)
            forms = quadrature(run, self.functions)
            if self.control is not None:
                forms = self.control(run, forms)
            slopes = []
            if self.A.tracked and torch.is_grad_enabled():
                slopes = [derivatives(f, run.rule(run.steps).nodes[0]) for f in self.functions]
            limit = torch.maximum(allowed(forms), self._floor * forms.sizes.mean(dim=1))
            if steps == self.plan.ladder[-1] or bool((forms.bias.mean(dim=1) <= limit).all()):
                forms = bounded(run, self.functions, forms, strict=not self.plan.fixed_steps)
            settled = self.plan.fixed_steps or (
                bool((forms.bias.mean(dim=1) <= limit).all())
                and not forms.blank
                and all(vector_change(run, g) <= _GRADIENT_RTOL for gs in slopes for g in gs)
            )
            if settled:
                break
        return _Part(forms, [surrogate(run, parts) for parts in slopes], settled, steps)

    def _allowed_bias(self, samples: Tensor, total: int, known: Tensor) -> Tensor:
        """From the standard error that ``total`` probes like these, or the tolerance, will give."""
        count, errors = samples.shape[1], []
        for row, base in zip(samples.detach(), known.detach(), strict=True):
            summary = average(row + base + self.offset)
            error = float(summary.stderr) * (count / total) ** 0.5
            if count == 1:
                error = 1e-3 * float(summary.value.abs())
            if self.plan.tolerance:
                error = min(error, self.plan.tolerance.allowed(summary))
            errors.append(_BIAS_SHARE * error)
        return torch.tensor(errors, dtype=torch.float64, device=samples.device)

    def _samples(self, *more: Quadrature) -> Tensor:
        return torch.cat([q.values for q in (*(part.forms for part in self.sampled), *more)], dim=1)

    def _sample(self, make_run: Callable[[int], Expansion], total: int, known: Tensor) -> None:
        def allowed(forms: Quadrature) -> Tensor:
            return self._allowed_bias(self._samples(forms), total, known)

        for count in block_sizes(total - self.count, max(2, self.A.block_width)):
            self.sampled.append(self._converge(make_run(count), allowed))

    def _samples_agree(self) -> bool:
        """Whether so few probes agree to rounding that chance could explain it."""
        if not 1 < self.count < FEW_SIGNS:
            return False
        samples = self._samples().detach()
        sizes = torch.cat([part.forms.sizes for part in self.sampled], dim=1).mean(dim=1)
        spread = (samples - samples[:, :1]).abs().amax(dim=1)
        return bool((spread <= 10 * self._floor * sizes).any())

    def _summaries(self) -> list[RunningEstimate]:
        summaries = []
        for i in range(len(self.functions)):
            bias = size = torch.zeros((), dtype=torch.float64, device=HOST)
            base, gradient = size + self.offset, []
            if self.known is not None:
                forms = self.known.forms
                base, bias, size = base + forms.values[i, 0], forms.bias[i, 0], forms.sizes[i, 0]
                gradient += self.known.surrogates[i : i + 1]
            summary = exactly(base)
            if self.sampled:
                bias = bias + sum(part.forms.bias[i].sum() for part in self.sampled) / self.count
                size = size + sum(part.forms.sizes[i].sum() for part in self.sampled) / self.count
                gradient += [p.surrogates[i] / self.count for p in self.sampled if p.surrogates]
                summary = average(base + self._samples()[i])
                summary = summary.widened(rounding(self.A, 4 * size + abs(self.offset)))
            if gradient:
                value = with_gradient(summary.value, torch.stack(gradient).sum())
                summary = summary._replace(value=value)
            summaries.append(summary.widened(bias))
        return summaries

    def estimate(
        self, make_run: Callable[[int], Expansion] | None, known: Expansion | None = None
    ) -> list[Estimate]:
        """Sample with ``make_run(count)``, and add the trace over the subspace of ``known``."""
        plan, tolerance = self.plan, self.plan.tolerance
        base = torch.zeros(len(self.functions), dtype=torch.float64, device=HOST)
        if known is not None and make_run is not None:
            base = torch.cat([known.rule(known.steps).integrate(f) for f in self.functions])
        if make_run is not None:
            self._sample(make_run, plan.probes, base)
            # Signs give equal samples on a diagonal matrix, but also by chance on one with a few
            # large entries off it. Only more of them can tell which.
            while self.signs and self._samples_agree():
                self._sample(make_run, min(4 * self.count, FEW_SIGNS), base)
        if known is not None:
            limit = torch.zeros_like(base.real)
            if self.sampled:
                limit = self._allowed_bias(self._samples(), self.count, base)
            # The subspace has no error bound of its own, so it takes as many steps as the probes.
            fewest = min((part.steps for part in self.sampled), default=0)
            self.known = self._converge(known, lambda forms: limit, fewest)
        summaries = self._summaries()
        while tolerance and make_run is not None and self.count < plan.max_probes:
            excess = max(map(tolerance.excess, summaries))
            if excess <= 1 or self._bias_exceeds(tolerance, summaries):
                break
            self._sample(make_run, min(enough(self.count, excess, 4), plan.max_probes), base)
            summaries = self._summaries()
        return self._report(summaries)

    def _bias_exceeds(self, tolerance: Tolerance, summaries: list[RunningEstimate]) -> bool:
        """Whether a bias is too large for any number of probes to meet the tolerance."""
        bias = torch.cat([part.forms.bias for part in self.sampled], dim=1).mean(dim=1)
        return any(b > tolerance.allowed(s) > 0 for b, s in zip(bias, summaries, strict=True))

    def _report(self, summaries: list[RunningEstimate]) -> list[Estimate]:
        tolerance = self.plan.tolerance
        settled = all(part.settled for part in (*self.sampled, self.known) if part is not None)
        excess = [tolerance.excess(summary) if tolerance else 0.0 for summary in summaries]
        if not settled:
            warn_unconverged(
                f"The quadrature of {self.A.caller} had not settled after {self.plan.ladder[-1]} "
                "steps; stderr includes an estimate of its bias. Raise max_steps, or improve the "
                "conditioning of A (logdet takes rank= for that)."
            )
        elif tolerance and (worst := max(excess)) > 1:
            remedy = "Raise probes and steps" if self.plan.fixed_steps else "Raise probes"
            tolerance.warn(self.A, summaries[excess.index(worst)], remedy)
        return [
            s.finish(self.A, settled and e <= 1) for s, e in zip(summaries, excess, strict=True)
        ]
