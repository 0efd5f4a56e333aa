"""The one loop over batches, from which every estimate and product is summed."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

from torch_randnla.core import counter
from torch_randnla.core.progress import progress_bar
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.reduction import NO_EXAMPLES, Reduction, Refuted, RuleCache
from torch_randnla.curvature.split import HessianSplit, batch_seed

#: Builds the curvature of a batch, or of some of its examples, under that batch's random draws.
#: A ``variant`` other than zero takes other draws.
Build = Callable[..., HessianSplit]

_T = TypeVar("_T")


class DataLoss:
    """The loss on all the data. Make it and use it inside ``objective.active()``.

    A caller that will read only the first batches passes their number as ``sample``.
    """

    def __init__(
        self,
        objective: Objective,
        batches: Batches,
        curvature: str,
        reduction: str | RuleCache | None,
        seed: int,
        progress: bool | None,
        sample: int | None = None,
    ) -> None:
        self.objective, self.batches, self.curvature = objective, batches, curvature
        self.seed, self.progress = seed, progress
        self._seed_of = functools.partial(batch_seed, seed, objective.group.rank)
        by_example = curvature == "empirical_fisher"
        self.reduction = Reduction(objective, batches, reduction, by_example, sample, self._seed_of)

    def settled(self, work: Callable[[], _T]) -> _T:
        """The result of ``work``, which starts again if one of its passes refutes the reduction.

        It must make its own accumulators, and read ``reduction.averages`` for itself.
        """
        before, self.reduction.may_restart = self.reduction.may_restart, True
        try:
            while True:
                with contextlib.suppress(Refuted):
                    return work()
        finally:
            self.reduction.may_restart = before

    def _build(self, index: int, batch: Any, split: bool = True, variant: int = 0) -> HessianSplit:
        seed = (
            counter.derive_key(self._seed_of(index), variant) if variant else self._seed_of(index)
        )
        return HessianSplit(self.objective, self.reduction, seed, self.curvature, batch, split)

    def one_pass(
        self,
        label: str,
        visit: Callable[[int, Any, Build], float],
        *,
        stop: Callable[[], bool] | None = None,
        status: Callable[[], str] | None = None,
    ) -> float:
        """Call ``visit(index, batch, build)``, which returns the batch's weight, on every batch.

        ``stop()`` is asked after each batch, and ends this rank's pass before it reads another.
        The text of ``status()`` shows on the progress bar. Neither may communicate.

        Returns the factor by which the weighted sum over all ranks' batches is to be scaled.
        """
        group, total = self.objective.group, 0.0
        self.reduction.begin_pass()
        with (
            group.agree(),
            progress_bar(self.progress, label, self.batches.length, "batch", status) as advance,
            # The end of the pass raises it again, once the rule is revised.
            contextlib.suppress(Refuted),
        ):
            for index, batch in enumerate(self.batches):
                total += visit(index, batch, functools.partial(self._build, index))
                advance(1)
                if stop is not None and stop():
                    break
        if not (total := self.reduction.end_pass(total)):
            raise ValueError(NO_EXAMPLES)
        self.objective.check_reached()
        return 1 / total if self.reduction.averages else 1.0
