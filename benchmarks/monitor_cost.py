"""What a monitor adds to training, in time and in memory.

Memory is the peak of the tensors' own bytes, from the profiler, on top of the weights and
the optimizer's state. The training step is AdamW's, on a batch of the same size.
"""

import argparse
import dataclasses
import io
import itertools
import statistics
import tracemalloc

import torch
from torch import nn
from torch.profiler import ProfilerActivity, profile

import torch_randnla as rla
from benchmarks import monitor_runs, networks
from benchmarks.harness import describe_machine, print_table, timed
from benchmarks.survey_models import Problem

EXTRAS = "gauss_newton", "sharpness", "preconditioned_sharpness", "noise_scale"


def peak_megabytes(function):
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        function()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = (e.nbytes() for e in sorted(events, key=lambda e: e.start_ns()))
    return max(itertools.accumulate(changes)) / 1e6


def problem(name, tiny):
    if name not in monitor_runs.RATES:
        model, batches, criterion = networks.problem(name)
        return Problem(
            model.train(),
            lambda i: batches[i % len(batches)],
            lambda model, batch: criterion(model(batch[0]), batch[1]),
        )
    run = monitor_runs.problem(name, tiny)
    if not tiny:
        run.model.load_state_dict(monitor_runs.checkpoints(name, 2000)[1000])
    return run


def measure(name, repeats, tiny):
    run = problem(name, tiny)
    optimizer = torch.optim.AdamW(run.model.parameters(), lr=1e-4)
    options = {"batch_loss": run.loss, "optimizer": optimizer, "on_error": "raise"}
    default = rla.TraceMonitor(run.model, **options)
    others = [rla.TraceMonitor(run.model, track=("trace", extra), **options) for extra in EXTRAS]

    def step(batch):
        run.loss(run.model, batch).backward()
        optimizer.step()
        optimizer.zero_grad()

    times = {key: [] for key in (step, default, *others)}
    for k in range(repeats + 1):
        for batch in map(run.batch, range(4 * k, 4 * k + 3)):
            times[step].append(timed(lambda batch=batch: step(batch))[0])
        batch = run.batch(4 * k + 3)
        # The other quantities cost more, and get every third turn.
        for m in [default] if k % 3 else [default, *others]:
            times[m].append(timed(lambda m=m, batch=batch, k=k: m.measure(batch, k))[0])
    training, trace, *more = (statistics.median(seconds[1:]) for seconds in times.values())
    memory = peak_megabytes(lambda: default.measure(batch, repeats + 1))
    memory /= peak_megabytes(lambda: step(batch))
    added = 100 * trace / (default.every * training)
    return [name, 1000 * training, added, memory, *((x - trace) / training for x in more)]


def history_megabytes(count):
    """What a monitor of 150 parameter tensors holds after 10,000 measurements, and what it stores.

    Both are scaled up from ``count`` copies of one measurement.
    """
    model = nn.Sequential(*(nn.Sequential(nn.Linear(2, 2), nn.Tanh()) for _ in range(75)))
    monitor = rla.TraceMonitor(model, nn.MSELoss())
    estimate = dataclasses.replace(monitor.step((torch.randn(4, 2), torch.randn(4, 2))))
    tracemalloc.start()
    monitor.history = dict.fromkeys(range(count), estimate)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    torch.save(monitor.state_dict(), file := io.BytesIO())
    return [size * 10_000 / count / 1e6 for size in (held, file.tell())]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*monitor_runs.RATES, "mlp", "cnn"])
    parser.add_argument("--tiny", action="store_true", help="a few steps of a tiny model")
    arguments = parser.parse_args()
    tiny = arguments.tiny
    describe_machine()
    header = ["model", "step, ms", "monitor adds, %", "its memory / step's"]
    rows = [
        measure(n, 3 if tiny else 12, tiny) for n in (["byte_gpt"] if tiny else arguments.names)
    ]
    print_table(header + [f"{extra} adds, steps" for extra in EXTRAS], rows)
    print_table(
        ["10,000 measurements hold, MB", "stored, MB"], [history_megabytes(9 if tiny else 1000)]
    )


if __name__ == "__main__":
    main()
