"""Whole training runs, and a file that keeps their results so that none is repeated."""

import json
import math
from pathlib import Path

import torch

from benchmarks.training.optimizers import OPTIMIZERS
from benchmarks.training.problems import PROBLEMS

RESULTS = Path(__file__).with_name("results.json")


def schedule(step, steps):
    """A warm-up over the first tenth, and a linear decay over the last half."""
    return min((step + 1) / (0.1 * steps), 1, 2 * (1 - step / steps))


class Training:
    """A model with its optimizers."""

    def __init__(self, problem, make, lr, seed=0):
        torch.manual_seed(seed)
        self.problem, self.model, self.lr = problem, problem.model(), lr
        named = [(name, p) for name, p in self.model.named_parameters() if p.requires_grad]
        self.parameters, self.optimizers = [p for _, p in named], make(named, lr)

    def loss(self, batch):
        return self.problem.criterion(self.model(batch[0]), batch[1])

    def backward(self, batch):
        self.model.zero_grad()
        self.loss(batch).backward()
        torch.nn.utils.clip_grad_norm_(self.parameters, 1.0)

    def update(self, factor=1.0):
        for optimizer in self.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = factor * self.lr
            optimizer.step()

    def run(self, steps, seed):
        """The held-out loss after a whole schedule of this many steps."""
        for step, batch in enumerate(self.problem.batches(steps, seed)):
            self.backward(batch)
            self.update(schedule(step, steps))
        with torch.no_grad():
            loss = torch.stack([self.loss(batch) for batch in self.problem.held_out()]).mean()
        return float(loss) if loss.isfinite() else math.inf


class Results:
    """Held-out losses, each read from a file or else found by a run and added to the file."""

    def __init__(self, path=RESULTS):
        self.path = path
        self.losses = self._stored()

    def _stored(self):
        return json.loads(self.path.read_text()) if self.path and self.path.exists() else {}

    def loss(self, problem, optimizer, lr, steps, seed=0):
        key = f"{problem} {optimizer} lr={lr:.3g} steps={steps} seed={seed}"
        if key not in self.losses:
            training = Training(PROBLEMS[problem], OPTIMIZERS[optimizer], lr, seed)
            loss = round(training.run(steps, seed), 4)
            # A process that works on another problem may have added to the file meanwhile.
            self.losses = (self._stored() if self.path else self.losses) | {key: loss}
            if self.path:
                print(f"{key}: {self.losses[key]}", flush=True)
                self.path.write_text(json.dumps(self.losses, indent=0, sort_keys=True) + "\n")
        return self.losses[key]
