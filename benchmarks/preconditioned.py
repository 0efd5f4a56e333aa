"""Preconditioned SGD beside tuned first-order optimizers, on mini-batches of Fashion-MNIST."""

import argparse
import statistics
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from benchmarks.curves import draw
from benchmarks.data import fashion_mnist
from benchmarks.harness import describe_machine, parse, print_table, timed
from benchmarks.networks import cnn


def sgd(params, lr):
    return torch.optim.SGD(params, lr, momentum=0.9)


def preconditioned(params, lr):
    return rla.optim.Preconditioned(sgd(params, lr))


def automatic(params, lr):
    return rla.optim.Preconditioned(sgd(params, lr), auto_lr=True)


class Contender(NamedTuple):
    """``lr`` is the rate of the ``grid`` that reached the lowest loss under --tune."""

    make: Callable
    epochs: int
    cosine: bool
    lr: float
    grid: tuple[float, ...] = ()


SOFTMAX = {
    "SGD": Contender(sgd, 20, False, 0.05, (0.02, 0.05, 0.1, 0.2)),
    "Preconditioned": Contender(preconditioned, 6, False, 0.3, (0.2, 0.3, 0.5)),
    "Preconditioned, auto_lr": Contender(automatic, 6, False, 1.0),
    "SGD, cosine": Contender(sgd, 20, True, 0.2, (0.1, 0.2, 0.4, 0.8)),
    "Preconditioned, cosine": Contender(preconditioned, 6, True, 0.6, (0.5, 1.0, 2.0)),
}
CNN = {
    "AdamW": Contender(torch.optim.AdamW, 4, True, 0.01, (0.003, 0.01, 0.03)),
    "SGD": Contender(sgd, 4, True, 0.1, (0.03, 0.1, 0.2)),
    "Preconditioned": Contender(preconditioned, 4, True, 0.1, (0.05, 0.1, 0.2)),
    "Preconditioned, auto_lr": Contender(automatic, 4, True, 1.0),
}
# The model, the training images, the batch size and the contenders.
PROBLEMS = {
    "softmax": (lambda: nn.Sequential(nn.Flatten(), nn.Linear(784, 10)), 60_000, 256, SOFTMAX),
    "cnn": (cnn, 10_000, 64, CNN),
}


@torch.no_grad()
def outputs(model, images):
    return torch.cat([model(part) for part in images.split(250)])


class Run:
    def __init__(self, build, data, batch_size, contender, seed):
        torch.manual_seed(seed)
        self.model, self.data, self.batch_size = build(), data, batch_size
        self.optimizer = contender.make(self.model.parameters(), contender.lr)
        self.order, self.epochs = torch.Generator().manual_seed(seed), contender.epochs
        steps = contender.epochs * -(-len(data[0]) // batch_size)
        self.scheduler = contender.cosine and torch.optim.lr_scheduler.CosineAnnealingLR(
            self.optimizer, steps
        )
        self.curve, self.seconds = [], 0.0

    def _train(self):
        images, labels = self.data
        for rows in torch.randperm(len(images), generator=self.order).split(self.batch_size):

            def closure(rows=rows):
                self.optimizer.zero_grad()
                loss = F.cross_entropy(self.model(images[rows]), labels[rows])
                loss.backward()
                return loss

            self.optimizer.step(closure)
            if self.scheduler:
                self.scheduler.step()

    def epoch(self, measure=True):
        self.seconds += timed(self._train)[0]
        if measure:
            loss = F.cross_entropy(outputs(self.model, self.data[0]), self.data[1])
            self.curve.append((self.seconds, float(loss.nan_to_num(torch.inf))))

    @property
    def lowest(self):
        return min(loss for _, loss in self.curve)


def tune(build, data, batch_size, contenders):
    for name, contender in contenders.items():
        for lr in contender.grid:
            run = Run(build, data, batch_size, contender._replace(lr=lr), seed=0)
            for epoch in range(run.epochs):
                run.epoch(measure=not contender.cosine or epoch == run.epochs - 1)
            print(f"{name}, lr {lr}: {run.lowest:.4f}", flush=True)


def compare(problem, build, data, batch_size, contenders, seeds, tiny):
    runs = {name: [] for name in contenders}
    for seed in range(1, seeds + 1):
        for name, contender in contenders.items():
            runs[name].append(Run(build, data, batch_size, contender, seed))
        # Every run's epochs are spread over the same stretch of time, so that drift hits all.
        latest = [each[-1] for each in runs.values()]
        turns = [((k + 0.5) / run.epochs, run) for run in latest for k in range(run.epochs)]
        for _, run in sorted(turns, key=lambda turn: turn[0]):
            run.epoch()

    images, labels = fashion_mnist(False, tiny)
    figures = {
        "lowest loss": lambda run: run.lowest,
        "test accuracy": lambda run: (
            (outputs(run.model, images).argmax(1) == labels).double().mean()
        ),
        "seconds per epoch": lambda run: run.seconds / run.epochs,
    }
    rows = []
    for name, each in runs.items():
        means = (statistics.mean(float(f(run)) for run in each) for f in figures.values())
        rows.append([name, contenders[name].lr, each[0].epochs, *(f"{x:.4f}" for x in means)])
    print_table(["optimizer", "lr", "epochs", *figures], rows)
    curves = {name: each[0].curve for name, each in runs.items()}
    draw(f"optim_{problem}", {"training loss": curves})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", nargs="?", choices=PROBLEMS, default="softmax")
    parser.add_argument("--tune", action="store_true", help="search the learning rates instead")
    parser.add_argument("--seeds", type=int, default=3)
    options = parse(parser, seeds=1)
    describe_machine()
    build, count, batch_size, contenders = PROBLEMS[options.problem]
    data = tuple(x[:count] for x in fashion_mnist(tiny=options.tiny))
    if options.tiny:
        contenders = {name: each._replace(epochs=1) for name, each in contenders.items()}
    if options.tune:
        tune(build, data, batch_size, contenders)
        return
    Run(
        build, tuple(x[:1000] for x in data), batch_size, Contender(automatic, 1, False, 1), 0
    ).epoch()
    compare(options.problem, build, data, batch_size, contenders, options.seeds, options.tiny)


if __name__ == "__main__":
    main()
