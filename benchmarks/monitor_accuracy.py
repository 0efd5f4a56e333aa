"""How good the monitor's numbers are at its defaults, along 2,000 steps of three language models.

One measurement's band is judged by repeats on one batch at step 1,000, against their mean and 1.96
times their scatter. Errors are root mean squares over ten checkpoints of the second half, against
the trace on unseen batches. They include that reference's own error, which is under 5%.

Weights, measurements and references are kept in out/. Delete out/monitor-*.pt to make them anew.
"""

import argparse

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parameters_to_vector

import torch_randnla as rla
from benchmarks import monitor_runs
from benchmarks.harness import describe_machine, print_table
from benchmarks.monitor_runs import cached
from examples.real_data import mnist

UNSEEN = 10**6  # The numbers of batches that training has not used start here.
#: The repeats on one batch, the monitors of one run, and the batches of a reference.
WORK = {"byte_gpt": (60, 3, 16), "llama": (80, 5, 32), "mixtral": (80, 5, 32)}


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def half_width(estimate):
    return float(estimate.interval()[1] - estimate.value)


def band_of_one_measurement(name, run, weights, repeats, keep):
    """Repeated measurements of one batch, halfway through training, against their mean."""

    def measure():
        run.model.load_state_dict(weights[sorted(weights)[len(weights) // 2]])
        monitor = rla.TraceMonitor(run.model, batch_loss=run.loss, every=1, seed=0)
        estimates = [monitor.step(run.batch(UNSEEN)) for _ in range(repeats)]
        return [(float(estimate), half_width(estimate)) for estimate in estimates]

    values, halves = np.array(cached(f"{name}-band", measure, keep)).T
    needed = 1.96 * values.std(ddof=1)
    covered = np.abs(values - values.mean()) <= halves
    return [100 * needed / values.mean(), halves.mean() / needed, 100 * covered.mean()]


def curves(name, run, weights, count, keep):
    """Monitors of the same run, each on batches of its own."""
    monitors = [rla.TraceMonitor(run.model, batch_loss=run.loss, seed=k) for k in range(count)]

    def measure():
        for step, state in weights.items():
            run.model.load_state_dict(state)
            for k, monitor in enumerate(monitors):
                monitor.measure(run.batch(k * UNSEEN + step), step)
        return [monitor.state_dict() for monitor in monitors]

    for monitor, state in zip(monitors, cached(f"{name}-curves", measure, keep), strict=True):
        monitor.load_state_dict(state)
    return monitors


def references(name, run, weights, batches, keep):
    """The trace on many unseen batches, at every second checkpoint of the second half."""

    def measure():
        found = {}
        for step in sorted(weights)[: len(weights) // 2 : -2]:
            run.model.load_state_dict(weights[step])
            data = [run.batch(100 * UNSEEN + batches * step + k) for k in range(batches)]
            found[step] = rla.hessian_trace(
                run.model, data, batch_loss=run.loss, probes=1, seed=step
            )
        return found

    return cached(f"{name}-references", measure, keep)


def smoothed_curve(monitors, truth):
    pairs = [(m, step, exact) for m in monitors for step, exact in truth.items()]
    raw, smooth = (
        [float(getattr(m, kind)[step]) / float(exact) - 1 for m, step, exact in pairs]
        for kind in ("history", "smoothed")
    )
    covered = [
        abs(float(m.smoothed[step]) - float(exact)) <= half_width(m.smoothed[step])
        for m, step, exact in pairs
    ]
    by_module = [
        abs(float(part) - float(exact.by_module()[module])) <= half_width(part)
        for m, step, exact in pairs
        for module, part in m.smoothed[step].by_module().items()
    ]
    own = [float(e.stderr.hypot(e.data_stderr or 0 * e.stderr) / e.value) for e in truth.values()]
    return [
        100 * float(x)
        for x in (rms(raw), rms(smooth), rms(own), np.mean(covered), np.mean(by_module))
    ]


def sharpness_errors(steps):
    """The largest relative errors along a run of Adam, against dense eigenvalues in float64."""
    torch.manual_seed(0)
    images, labels = mnist()
    batches = zip(F.avg_pool2d(images, 4).flatten(1).split(20), labels.split(20), strict=True)
    model = nn.Sequential(nn.Linear(49, 10), nn.Tanh(), nn.Linear(10, 10))
    optimizer, names = (
        torch.optim.Adam(model.parameters(), 1e-2),
        ("sharpness", "preconditioned_sharpness"),
    )
    monitor = rla.TraceMonitor(model, F.cross_entropy, 10, track=names, optimizer=optimizer)
    errors = []
    for step, (x, y) in zip(range(steps), batches, strict=False):
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()
        monitor.step((x, y))
        if step % 10:
            continue

        def loss(vector, x=x, y=y):
            W1, b1, W2, b2 = vector.split([490, 10, 100, 10])
            hidden = F.linear(x.double(), W1.view(10, 49), b1).tanh()
            return F.cross_entropy(F.linear(hidden, W2.view(10, 10), b2), y)

        H = torch.func.hessian(loss)(parameters_to_vector(model.parameters()).detach().double())
        v = parameters_to_vector(state["exp_avg_sq"] for state in optimizer.state.values()).double()
        P = (1 - 0.9 ** (step + 1)) * ((v / (1 - 0.999 ** (step + 1))).sqrt() + 1e-8)
        tops = (float(torch.linalg.eigvalsh(A)[-1]) for A in (H, H / torch.outer(P, P).sqrt()))
        record = monitor.records()[-1]
        errors.append([100 * abs(record[n] / top - 1) for n, top in zip(names, tops, strict=True)])
    return np.max(errors, axis=0).tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(monitor_runs.RATES))
    parser.add_argument("--tiny", action="store_true", help="a few steps of a tiny model")
    arguments = parser.parse_args()
    tiny, keep, rows = arguments.tiny, not arguments.tiny, []
    describe_machine()
    for name in ["byte_gpt"] if tiny else arguments.names:
        run = monitor_runs.problem(name, tiny)
        weights = monitor_runs.checkpoints(name, 100 if tiny else 2000, tiny)
        repeats, count, batches = (3, 1, 2) if tiny else WORK[name]
        band = band_of_one_measurement(name, run, weights, repeats, keep)
        monitors = curves(name, run, weights, count, keep)
        rows.append(
            [name, *band, *smoothed_curve(monitors, references(name, run, weights, batches, keep))]
        )
    header = ["model", "band needed, ±%", "band / needed", "it covers, %"]
    header += ["error of one, %", "smoothed, %", "reference's own, at most, %"]
    print_table([*header, "smoothed band covers, %", "by module, %"], rows)
    header = ["sharpness: largest error, %", "preconditioned, %"]
    print_table(header, [sharpness_errors(1 if tiny else 250)])


if __name__ == "__main__":
    main()
