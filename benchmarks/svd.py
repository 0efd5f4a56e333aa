"""`rla.svd` against each peer at its best settings.

    python -m benchmarks.svd {fashion,square,gradients} [--tiny]

"fashion" and "square" time the top singular values within 1e-3. A peer's settings come from a
search that knows the true values, which no user could run: for each width, the fewest iterations
that reach 1e-3 in the median over seeds. The cheapest few are timed. "gradients" takes those of a
transformer's layers, and gives the peer the cheapest settings that capture the same energy.
"""

import argparse
import functools
import statistics

import numpy as np
import torch
from sklearn.utils.extmath import randomized_svd

import torch_randnla as rla
from benchmarks.harness import describe_machine, print_table, race
from examples.byte_gpt import ByteGPT, next_byte_loss, python_source, windows
from examples.real_data import fashion_mnist

RTOL = 1e-3
OVERSAMPLES = (8, 16, 24, 32, 40, 48, 56, 72, 88, 104, 120, 152, 216)


def fashion(images):
    A = fashion_mnist()[0].flatten(1)[:images]
    gram = sum(rows.double().T @ rows.double() for rows in A.split(5000))
    return A, torch.linalg.eigvalsh(gram).flip(0).sqrt()


def slow_decay(n):
    """Singular values 1/√j between two products of random Hadamard rotations."""
    values = torch.arange(1.0, n + 1) ** -0.5
    A = values.diag()
    for _ in range(4):
        A = rla.sketch.hadamard_transform(A * torch.randn(n).sign()).T.contiguous()
    return A, values.double()


def error(S, values, rank):
    return float((torch.as_tensor(S)[:rank] / values[:rank] - 1).abs().max())


def fewest_iterations(values, rank, width, seeds=5):
    """Subspace iteration sees only the spectrum, so the search runs on the diagonal matrix."""
    column, errors = values[:, None], np.empty((seeds, 16))
    for row in errors:
        Q = torch.linalg.qr(column * torch.randn(len(values), width).double())[0]
        for q in range(len(row)):
            Z, R = torch.linalg.qr(column * Q)
            row[q] = error(torch.linalg.svdvals(R), values, rank)
            if row[q] < RTOL / 3:
                row[q:] = row[q]
                break
            Q = torch.linalg.qr(column * Z)[0]
    return next((q for q, e in enumerate(np.median(errors, axis=0)) if e <= RTOL), None)


def search(values, rank, oversamples):
    """Settings that reach the accuracy, in the order of the columns that they multiply."""
    found = [(rank + p, fewest_iterations(values, rank, rank + p)) for p in oversamples]
    found = [(width, q) for width, q in found if q is not None]
    return sorted(found, key=lambda setting: setting[0] * (setting[1] + 1))


def peers(A, rank, width, q):
    def scikit_learn(normalizer):
        options = {"n_iter": q, "power_iteration_normalizer": normalizer}
        return randomized_svd(A.numpy(), rank, n_oversamples=width - rank, **options)[1]

    calls = {f"torch.svd_lowrank(q={width}, niter={q})": lambda: torch.svd_lowrank(A, width, q)[1]}
    # Without a normalizer it is faster, but single precision survives only a few iterations.
    for normalizer in ("LU", "none") if q <= 3 else ("LU",):
        name = f"scikit-learn, {width} columns, n_iter={q}, normalizer {normalizer}"
        calls[name] = functools.partial(scikit_learn, normalizer)
    return calls


def compare(A, values, rank, settings, repeats):
    contenders = {"rla.svd": lambda: rla.svd(A, rank).S}
    for setting in settings:
        contenders |= peers(A, rank, *setting)
    errors = {name: [] for name in contenders}

    def measured(name):
        errors[name].append(error(contenders[name](), values, rank))

    contenders["rla.svd"]()
    seconds = race({name: functools.partial(measured, name) for name in contenders}, repeats, False)
    rows = [
        (name, t, statistics.median(errors[name]), t / seconds["rla.svd"])
        for name, t in seconds.items()
    ]
    print_table(["call", "seconds", "worst relative error", "time / ours"], rows)


def layer_gradients(width):
    """The gradients of an MLP's two matrices on two batches, after a few steps of training."""
    model = ByteGPT(width)
    optimizer, found = torch.optim.AdamW(model.parameters(), 2e-3), []
    widest = [p for p in model.parameters() if p.ndim == 2 and p.numel() == 4 * width**2][:2]
    for inputs, targets in windows(python_source(), 4, batch_size=8):
        optimizer.zero_grad()
        next_byte_loss(model(inputs), targets).backward()
        optimizer.step()
        found.append([p.grad.clone() for p in widest])
    return zip(found[-2], found[-1], strict=True)


def race_for_energy(earlier, A, rank, repeats):
    best = torch.linalg.svdvals(A.double())[:rank]

    def shortfall(S):
        """The share of the best rank's energy that is missed."""
        return float(1 - S[:rank].double().square().sum() / best.square().sum())

    def cheapest(enough):
        settings = [(rank + p, q) for q in range(8) for p in (0, 4, 8, 16, 32)]
        for width, q in sorted(settings, key=lambda s: s[0] * (s[1] + 1)):
            if statistics.median(enough(torch.svd_lowrank(A, width, q)[1]) for _ in range(3)):
                break
        return functools.partial(torch.svd_lowrank, A, width, q)

    # Below a millionth, float32 cannot tell two energies apart.
    missed, start = max(shortfall(rla.svd(A, rank).S), 1e-6), rla.svd(earlier, rank)
    tracked = functools.partial(rla.svd, A, rank, method="plain", start=start)
    missed_by_tracking = shortfall(tracked().S)
    contenders = {
        "ours": lambda: rla.svd(A, rank),
        "energy": cheapest(lambda S: shortfall(S) <= missed),
        "values": cheapest(lambda S: error(S, best, rank) <= RTOL),
        "tracked": tracked,
        "tracked energy": cheapest(lambda S: shortfall(S) <= missed_by_tracking),
    }
    t = race(contenders, repeats)
    ratios = t["energy"] / t["ours"], t["values"] / t["ours"], t["tracked energy"] / t["tracked"]
    return "×".join(map(str, A.shape)), rank, 1e3 * t["ours"], missed, *ratios


def gradients(widths, repeats):
    header = ["gradient", "rank", "ours (ms)", "energy missed", "speed-up at that energy"]
    header += ["at values within 1e-3", 'of "plain" from the last step, at its energy']
    rows = (
        race_for_energy(*pair, rank, repeats)
        for width in widths
        for pair, rank in zip(layer_gradients(width), (8, 32), strict=True)
    )
    print_table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", nargs="?", choices=["fashion", "square", "gradients"])
    parser.add_argument("--rank", type=int, default=40)
    parser.add_argument("--settings", nargs="+", metavar="WIDTH,ITERATIONS", help="skip the search")
    parser.add_argument("--search-only", action="store_true")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--tiny", action="store_true")
    args = parser.parse_args()
    torch.manual_seed(0)
    describe_machine()
    if args.problem == "gradients":
        gradients([32] if args.tiny else [128, 384, 768], 3 * args.repeats)
        return
    if args.problem == "fashion":
        A, values = fashion(500 if args.tiny else 50_000)
    else:
        A, values = slow_decay(256 if args.tiny else 8192)
    if args.settings:
        settings = [tuple(map(int, setting.split(","))) for setting in args.settings]
    else:
        settings = search(values, args.rank, OVERSAMPLES[3:4] if args.tiny else OVERSAMPLES)
        print("Widths and iterations that suffice:", settings, "\n")
    if not args.search_only:
        compare(A, values, args.rank, settings[:3], args.repeats)


if __name__ == "__main__":
    main()
