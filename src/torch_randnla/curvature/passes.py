"""The one loop over batches, from which every estimate and product is summed."""

import functools
from collections.abc import Callable
from typing import Any

from torch_randnla.core.progress import progress_bar
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.reduction import NO_EXAMPLES, Reduction
from torch_randnla.curvature.split import HessianSplit, batch_seed

#: Builds the curvature of a batch, or of some of its examples, under that batch's random draws.
Build = Callable[..., HessianSplit]


class DataLoss:
    """The loss on all the data. Make it and use it inside ``objective.active()``."""

    def __init__(
        self,
        objective: Objective,
        batches: Batches,
        curvature: str,
        reduction: str | None,
        seed: int,
        progress: bool | None,
    ) -> None:
        self.objective, self.batches, self.curvature = objective, batches, curvature
        self.seed, self.progress = seed, progress
        self.reduction = Reduction(objective, batches, reduction)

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
        with (
            group.agree(),
            progress_bar(self.progress, label, self.batches.length, "batch", status) as advance,
        ):
            for index, batch in enumerate(self.batches):
                seed = batch_seed(self.seed, group.rank, index)
                known = self.objective, self.reduction, seed, self.curvature
                total += visit(index, batch, functools.partial(HessianSplit, *known))
                advance(1)
                if stop is not None and stop():
                    break
        if not (total := sum(group.gather(total))):
            raise ValueError(NO_EXAMPLES)
        return 1 / total if self.reduction.averages else 1.0
