"""The graphs of one batch, and the samples that have been drawn on them."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_randnla.core.memory import suppress_unless_out_of_memory
from torch_randnla.core.random import Stream
from torch_randnla.curvature.estimator.ledger import Ledger, PartKey
from torch_randnla.curvature.estimator.output_layer import OutputLayerPart
from torch_randnla.curvature.estimator.pace import Pace
from torch_randnla.curvature.estimator.prober import Experience, Prober, exact_columns
from torch_randnla.curvature.estimator.sampler import Sampler
from torch_randnla.curvature.estimator.tally import HOST, Noise, Tally

#: What an error bar must rest on: repeated samples, and degrees of freedom.
REPEATS, FREEDOM = 16, 12
#: A few hard examples set a batch's relative variance, so that of one batch is no guide to others.
_REPEATED_BATCHES = 4
#: Building a batch's graph, in gradient passes.
SETUP_COST = 3.0


def is_known(noise: Noise) -> bool:
    """Whether enough strata have been repeated to lend their relative variance to the others."""
    if noise.freedom() >= FREEDOM:
        return noise.repeats >= REPEATS
    # One outlier holds the degrees of freedom down for good, so that many repeats must do too.
    return noise.repeats >= 8 * REPEATS and noise.batches >= _REPEATED_BATCHES


class BatchRun:
    """The samples of one batch.

    Besides the batch itself it may probe a *focused* one of the same size, which holds several
    copies of the hard examples and none of the easy ones. Only one graph is held at a time.

    Args:
        build: ``build(examples, split)`` makes the sampler of some of the batch's examples, or for
            None of the batch itself.
        examples: The number of examples in the batch.
        split: Whether the Gauss-Newton part has probes of its own; None to choose.
        experience: What the batches so far have shown of each part's draws. It is added to.

    Attributes:
        work: The cost so far, in gradient passes.
    """

    def __init__(
        self,
        build: Callable[[Tensor | None, bool | None], Sampler],
        examples: int,
        split: bool | None,
        groups: Tensor,
        rng: Stream,
        pace: Pace,
        experience: dict[PartKey, Experience],
    ) -> None:
        self.build, self.examples, self.groups = build, examples, groups
        self.rng, self.pace, self.work = rng, pace, 0.0
        self.copies: Tensor | None = None
        self._experience = experience
        self.start(build(None, split))

    def start(self, sampler: Sampler, tallies: dict[PartKey, Tally] | None = None) -> None:
        """Take the parts of this sampler, with these samples of them or with none."""
        self.weight, self.obstacles, self.split = sampler.weight, sampler.obstacles, sampler.split
        self.exact = exact_columns(sampler.exact, self.groups)
        self.difficulty, self._loss = sampler.difficulty(), sampler.loss
        self._use(sampler, focused=False)
        self.tallies = tallies or {}
        for key, prober in () if tallies else self.probers.items():
            difficulty = HOST.new_ones(prober.strata)
            if self.difficulty and key.by_example and self.difficulty.get(key.name, HOST).any():
                difficulty = self.difficulty[key.name] + 1e-6 * self.difficulty[key.name].mean()
            self.tallies[key] = Tally(difficulty, self.groups.shape[1])
            if isinstance(prober.part, OutputLayerPart):
                prober.enumerate(self.tallies[key])
        strata = {len(tally.counts) for key, tally in self.tallies.items() if key.by_example}
        self.may_focus = bool(self.difficulty) and strata == {self.examples} and self.examples >= 8

    def _use(self, sampler: Sampler, focused: bool) -> None:
        self.sampler: Sampler | None = sampler
        self.focused, self.work = focused, self.work + SETUP_COST
        self.probers: dict[PartKey, Prober] = {}
        for part in sampler.parts:
            key = PartKey(part.name, part.strata > 1)
            experience = self._experience.setdefault(key, Experience())
            self.probers[key] = Prober(part, self.groups, self.rng, experience)

    def _strata(self) -> Tensor | None:
        return (
            torch.repeat_interleave(self.copies)
            if self.focused and self.copies is not None
            else None
        )

    def turn_to(self, focused: bool) -> None:
        """Build the other graph, or the batch's again if the focused one is not of its examples."""
        self.sampler, self.probers = None, {}
        if focused:
            # A batch that cannot be cut may fail in any way.
            with suppress_unless_out_of_memory(Exception):
                assert self.copies is not None
                self._use(self.build(torch.repeat_interleave(self.copies), self.split), True)
            if (scale := self._scale_of_copies()) is not None:
                for prober in self.probers.values():
                    prober.scale = scale
                return
            self.sampler, self.probers, self.may_focus = None, {}, False
        self._use(self.build(None, self.split), False)

    def _scale_of_copies(self) -> float | None:
        """The factor that turns samples of the focused batch into the batch's, if there is one."""
        found = self.sampler.difficulty() if self.sampler else None
        if found is None or self.difficulty is None or not self._has_same_strata():
            return None
        expected = torch.stack(list(self.difficulty.values()))[:, self._strata()]
        seen = torch.stack(list(found.values()))
        # A mean over other tokens scales all the examples alike.
        square = float(expected[0].sum() / seen[0].sum())
        allowed = 2e-3 * (expected + expected.mean(1, keepdim=True))
        return math.sqrt(square) if ((seen * square - expected).abs() <= allowed).all() else None

    def draw(self, key: PartKey, probes: int, draws: int | None = None) -> None:
        """Spend probes on the graph at hand, in at least so many ``draws``; by default one each."""
        if self.tallies[key].exact is not None:
            return
        prober = self.probers[key]
        prober.draw(self.tallies[key], probes, draws or probes, self._strata())
        self.work += prober.cost_of(probes, draws or probes)

    def redraw(self, build: Callable[[int], Sampler], variant: int) -> bool:
        """Turn to the same examples under other random draws of the loss, if those change it."""
        self.sampler, self.probers = None, {}
        sampler = build(variant)
        self._use(sampler, focused=False)
        if not (alike := sampler.weight == self.weight and self._has_same_strata()):
            self.turn_to(False)
        # Copies of the examples would not have the same draws.
        self.may_focus &= sampler.loss == self._loss
        return alike and sampler.loss != self._loss

    def _has_same_strata(self) -> bool:
        found = {key: prober.strata for key, prober in self.probers.items()}
        return found == {key: len(tally.counts) for key, tally in self.tallies.items()}

    def recorded_in(self, ledger: Ledger, averages: bool) -> Ledger:
        """A copy of the ledger that has this batch as it stands."""
        ledger = copy.copy(ledger)
        if self.weight:
            size = self.weight if averages else self.examples
            ledger.record(self.tallies, self.exact, self.weight, size)
            ledger.note_obstacles(self.obstacles)
            ledger.examples += self.examples
        return ledger

    def pooled(self, key: PartKey, ledger: Ledger) -> Noise:
        return ledger.pooled(key) + self.tallies[key].noise().scaled(self.weight)

    def predicted_variances(self, ledger: Ledger) -> dict[PartKey, Tensor]:
        """For each part that is not known exactly, the variance of one plain probe by stratum."""
        found = {}
        for key, tally in self.tallies.items():
            if tally.exact is None:
                ratio = ledger.typical_ratio(key, tally.noise().scaled(self.weight))
                found[key] = ratio * self.weight**2 * tally.difficulty
        return found

    def begin(self, ledger: Ledger) -> None:
        """Draw once, or twice while the variance of a draw is not yet known."""
        for key in self.tallies:
            self.draw(key, 1 if is_known(ledger.pooled(key)) else 2)
