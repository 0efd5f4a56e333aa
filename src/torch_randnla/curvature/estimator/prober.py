"""The ways to probe one part on one graph, and what each costs.

Costs are in gradient passes. They are counted and never timed, so that a seed repeats exactly.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_randnla.core.precision import eps
from torch_randnla.core.random import SignPool, Stream
from torch_randnla.curvature.estimator.deflation import Deflation
from torch_randnla.curvature.estimator.enumeration import by_unit_outputs, by_unit_weights
from torch_randnla.curvature.estimator.output_layer import OutputLayerPart
from torch_randnla.curvature.estimator.parts import (
    CurvaturePart,
    GaussNewtonPart,
    Pieces,
    ResidualPart,
)
from torch_randnla.curvature.estimator.sharing import Sharing, best_size, worth_of
from torch_randnla.curvature.estimator.swept import Sample, SweptPart
from torch_randnla.curvature.estimator.tally import HOST, Tally
from torch_randnla.curvature.split import NOT_FINITE

#: A backward pass with the examples' norms; a probe with its backward pass; and a step of Lanczos.
OUTPUT_PROBE_COST, FULL_PROBE_COST, _LANCZOS_COST = 1.0, 2.0, 2.5
#: A further probe in a sweep, and what a control variate adds to that.
_SWEPT_COST, _CONTROL_COST = 0.45, 0.1
#: The backward pass for the terms of shared weights.
_SHARED_COST = 0.5
#: With this many probes in a draw, its backward pass no longer counts.
_MOST_IN_A_DRAW = 64
_DRAWS_AT_ONCE = 32  # Bounds the samples that are held before they are summed.

#: An exact trace is taken to have lost a quarter of its digits to rounding in the model.
_ROUNDING_EXPONENT = 0.75

#: Deflation is tried on work of this size. Its first stage costs a third of it, and typically
#: saves half.
WORTH_DEFLATING = 36.0
_FIRST_STEPS = 3
#: A greater gain than one over this is not believed, since rounding errors set in near it.
_LEAST_SHARE = 1e-8
#: Each stage's gain is measured on this many samples of all the units, and on at least so many
#: draws, of two probes each.
_TRIAL_SAMPLES, _TRIAL_DRAWS = 12, 2
#: Doubling the steps is expected to leave at most this share of the variance, even after a stage
#: that seemed to gain less. The steps that it wastes then cost an eighth of the work at most.
_LEAST_PROGRESS = 0.85
#: The basis may take this many times the graph's memory, or this many bytes for a small model.
_BASIS_SHARE, _SMALL_BASIS = 1.0, 1 << 26


def _as_rows(draws: Sequence[Pieces], strata: int, parameters: int) -> Tensor:
    """The samples as (draws, strata, parameters), with one transfer from the device."""
    rows = HOST.new_zeros(len(draws) * parameters, strata)
    places = [n * parameters + k for n, pieces in enumerate(draws) for k, _ in pieces]
    if places:
        parts = [x if strata > 1 else x.sum().view(1) for pieces in draws for _, x in pieces]
        stacked = torch.stack([x.to(parts[0].device) for x in parts]).cpu().double()
        rows = rows.index_add(0, torch.tensor(places, device="cpu"), stacked)
    return rows.view(len(draws), parameters, strata).mT


def exact_columns(pieces: Pieces, groups: Tensor) -> Tensor:
    return _as_rows([pieces], 1, len(groups))[0, 0] @ groups


@dataclass
class Experience:
    """What the batches so far have shown of one part.

    Attributes:
        basis: The last deflation of a coupled batch, and ``cost`` that of all its work.
        gain: What that basis gained on a later batch, if it was good enough to serve them all.
    """

    sharing: Sharing = field(default_factory=Sharing)
    basis: Deflation | None = None
    cost: float = 0.0
    gain: float | None = None


class Prober:
    """Draws a part's samples, times ``scale``, into a tally with the columns of ``groups``.

    Attributes:
        gain: How many plain probes one is worth, after deflation.
        drawn: The probes that have been drawn with that gain.
    """

    def __init__(self, part: CurvaturePart, groups: Tensor, rng: Stream, known: Experience) -> None:
        self.part, self.groups, self.rng, self._sharing = part, groups, rng, known.sharing
        self.scale = self.gain = 1.0
        self.strata, self.drawn = part.strata, 0
        self._swept = part if isinstance(part, SweptPart) else None
        self._tried_deflation = False
        self._known = known
        known.sharing.turn_to_other_strata()
        if known.gain and known.basis and self._swept is not None:
            self._swept.control = known.basis.for_other_batch(self._swept)
            self.gain = known.gain if self._swept.control else 1.0

    def _costs(self) -> tuple[float, float]:
        """Those of the first probe of a draw, and of each further one."""
        if self._swept is None:
            cost = FULL_PROBE_COST if isinstance(self.part, ResidualPart) else OUTPUT_PROBE_COST
            return cost, cost
        further = _SWEPT_COST * self._swept.relative_cost + _CONTROL_COST * bool(
            self._swept.control
        )
        shared = _SHARED_COST * self._swept.shares_weights
        return further + FULL_PROBE_COST - _SWEPT_COST + shared, further

    @property
    def _share(self) -> float:
        """The share of their variance that the probes of one draw have in common."""
        return self._sharing.share if self.part.blocks else 0.0

    @property
    def _best_size(self) -> int:
        if self._swept is None or not self._swept.has_totals:
            return 1
        return best_size(self._share, *self._costs(), _MOST_IN_A_DRAW)

    @property
    def probe_cost(self) -> float:
        """The cost of one probe among many."""
        return self.cost_of(self._best_size, 1) / self._best_size

    @property
    def worth(self) -> float:
        """The number of plain, independent probes that one among many is worth."""
        return self.gain * worth_of(self._best_size, self._share) / self._best_size

    def cost_of(self, probes: int, draws: int) -> float:
        """The cost of so many probes, of which at least ``draws`` take the backward pass."""
        first, further = self._costs()
        return probes * further + max(draws, probes / self._best_size) * (first - further)

    def _samples(self, draws: int, size: int, tally: Tally) -> tuple[Tensor, Tensor]:
        """Draws of so many probes, as (draws, strata, parameters), and the probes' totals."""
        if self._swept is None:
            samples = [Sample(self.part.draw(self.rng)) for _ in range(draws)]
        else:
            samples = [self._swept.sample(self.rng, size) for _ in range(draws)]
        rows = _as_rows([sample.pieces for sample in samples], self.strata, len(self.groups))
        totals = rows.detach().sum(2, keepdim=True)
        if found := [x - x[:, :1] for _, x in samples if x is not None]:
            # The other probes' totals correct the first's. The shift has a mean of zero, and is
            # shared out by what earlier samples have shown, so that no parameter gets a bias.
            shifts = torch.stack(found).cpu().double()
            rows = rows + shifts.mean(2, keepdim=True) * tally.shares(len(self.groups))
            totals = totals + shifts
        return rows, totals

    def _fall_back(self) -> None:
        if self._swept is None:
            raise ValueError(NOT_FINITE)
        self.part, self._swept, self.gain = self._swept.by_backward_passes(), None, 1.0

    def _draw(self, tally: Tally, draws: int, size: int, strata: Tensor | None) -> None:
        for start in range(0, draws, _DRAWS_AT_ONCE):
            count = min(_DRAWS_AT_ONCE, draws - start)
            rows, totals = self._samples(count, size, tally)
            if not rows.isfinite().all():
                self._fall_back()
                return self._draw(tally, draws - start, 1, strata)
            worth = self.gain * worth_of(size, self._share)
            if self._swept is not None and self.part.blocks:
                self._sharing.add(list(totals))
            tally.add(rows @ self.groups * self.scale, strata, worth)
            tally.probes += count * size
            self.drawn += count * size

    def draw(self, tally: Tally, probes: int, draws: int, strata: Tensor | None = None) -> None:
        """Spend so many probes. If there are more of them than ``draws``, some may share one."""
        size = (
            min(self._best_size, max(1, probes // draws)) if probes > draws and tally.draws else 1
        )
        draws = -(-probes // size)
        size, longer = divmod(probes, draws)
        self._draw(tally, longer, size + 1, strata)
        self._draw(tally, draws - longer, size, strata)

    def exact_work(self) -> tuple[int, float]:
        """The probes and the cost of the exact trace, which is infinite if it cannot be had."""
        if isinstance(self.part, OutputLayerPart):
            return 0, 0.0
        if isinstance(self.part, GaussNewtonPart) and (size := self.part.outputs):
            return size, size * OUTPUT_PROBE_COST
        if self._swept is not None:
            size = sum(self.part.graph.params[k].numel() for k in self.part.parameters)
            return size, FULL_PROBE_COST + size * _SWEPT_COST * self._swept.relative_cost
        return 0, math.inf

    def enumerate(self, tally: Tally) -> None:
        """Find the exact trace, with unit vectors for probes."""
        if self._swept is not None:
            pieces, strata = by_unit_weights(self._swept), 1
        elif isinstance(self.part, GaussNewtonPart):
            pieces, strata = by_unit_outputs(self.part), self.strata
        else:
            pieces, strata = self.part.draw(self.rng), self.strata
        rows = _as_rows([pieces], strata, len(self.groups))[0]
        if not rows.isfinite().all():
            self._fall_back()
            return
        tally.probes += self.exact_work()[0]
        precision = max(eps(self.part.graph.params[k].dtype) for k in self.part.parameters)
        rounding = precision**_ROUNDING_EXPONENT * rows.detach().abs().sum(0) @ self.groups
        tally.settle(rows @ self.groups * self.scale, rounding * self.scale)

    def may_deflate(self, probes: float) -> bool:
        """Whether deflation is worth trying on the work of so many plain probes."""
        untried = self._swept is not None and not self._tried_deflation
        return untried and probes / self.gain * self.probe_cost >= WORTH_DEFLATING

    def deflate(
        self,
        tally: Tally,
        variance: float | None,
        probes: float,
        limit: int,
        in_time: Callable[[], bool],
    ) -> float:
        """Extend the bases while that is cheaper than the ``probes`` that it saves.

        Every stage is tried on the same probes, which are never samples. The gain is taken over
        the ``variance`` that the plan expects of a plain probe, if it is given, so that the plan
        goes on with the trial's own figure. Returns the work done.
        """
        part, self._tried_deflation = self._swept, True
        assert part is not None
        room = max(_SMALL_BASIS, _BASIS_SHARE * part.graph.bytes())
        # Steps beyond half the cost of the exact trace would be better spent on that.
        worthwhile = max(int(self.exact_work()[1] / (2 * _LANCZOS_COST)), _FIRST_STEPS)
        deflation = Deflation(part, room, min(limit // 2, worthwhile))
        if deflation.most_steps < 2 or not part.has_totals:
            return 0.0
        part.control, self.gain, self._known.gain = None, 1.0, None
        size = 2 if part.blocks else _TRIAL_SAMPLES
        draws = max(_TRIAL_DRAWS, _TRIAL_SAMPLES // (2 * self.strata)) if part.blocks else 1
        # A block makes its shared matrix at its first draw, which a seed could then not repeat.
        part.waves(self.rng, 1)
        seeds = [self.rng.next_seed() for _ in range(draws)]
        found = [part.totals(SignPool(seed), size) for seed in seeds]
        totals = torch.cat([x for x in found if x is not None] or [HOST.new_zeros(1, 2)], dim=1)
        if not (plain := float(totals.var(1).sum())) > 0:
            return 0.0
        # Both variances rest on few samples, so that neither overrules the other by much.
        seen = min(max(plain * self.scale**2 / variance, 0.5), 2.0) if variance else 1.0
        if self._inherits(totals, seeds[0], probes * seen, seen):
            tally.probes += size
            return self.cost_of(size, 1)
        share, steps, left = 1.0, _FIRST_STEPS, totals
        while steps > deflation.steps and in_time():
            deflation.extend(min(steps, deflation.most_steps), self.rng)
            waves = (wave for seed in seeds for wave in part.waves(SignPool(seed), size))
            left = totals + torch.cat([deflation(wave, None) for wave in waves], dim=1)
            before, share = share, max(float(left.var(1).sum()) / plain, _LEAST_SHARE)
            work = share * seen * probes * (self.probe_cost + _CONTROL_COST)
            # The next doubling is expected to gain as much as the last did.
            if work * (1 - min(share / before, _LEAST_PROGRESS)) > _LANCZOS_COST * deflation.steps:
                steps = min(2 * deflation.steps, deflation.most_steps)
        products = deflation.steps + bool(deflation.steps)
        tally.probes += draws * size + products
        work = self.cost_of(draws * size, draws) + products * _LANCZOS_COST
        if share * (self.probe_cost + _CONTROL_COST) < self.probe_cost:
            part.control, self.gain, self.drawn = deflation, 1 / (share * seen), 0
            self._sharing.start_again(left.cpu().double().split(size, dim=1))
        self._known.basis = deflation.for_other_batch(None) if part.control else None
        self._known.cost = products * _LANCZOS_COST + share * seen * probes * self.probe_cost
        return work

    def _inherits(self, totals: Tensor, seed: int, probes: float, seen: float) -> bool:
        """Take an earlier batch's basis, if the probes that it leaves cost less than a new one."""
        part, known = self._swept, self._known
        if part is None or not (control := known.basis and known.basis.for_other_batch(part)):
            return False
        waves = part.waves(SignPool(seed), totals.shape[1])
        left = totals + torch.cat([control(wave, None) for wave in waves], dim=1)
        share = max(float(left.var() / totals.var()), _LEAST_SHARE)
        if share * probes * self.probe_cost > min(known.cost, WORTH_DEFLATING):
            return False
        part.control, self.gain, self.drawn = control, 1 / (share * seen), 0
        known.gain = self.gain
        return True
