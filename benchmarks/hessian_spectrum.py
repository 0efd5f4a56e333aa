"""The density and the top eigenvalues of a network's Hessian, beside the peers.

python -m benchmarks.hessian_spectrum density mlp cnn transformer
python -m benchmarks.hessian_spectrum eigenvalues mlp cnn transformer
python -m benchmarks.hessian_spectrum memory distilgpt2 --probes 2 --steps 4
"""

import argparse
import resource
import warnings
from unittest import mock

import scipy.sparse.linalg
import torch

import torch_randnla as rla
from benchmarks.harness import describe_machine, parse, print_table, race, timed
from benchmarks.networks import problem

# Only when it is given all the data as one batch does PyHessian keep the gradient's graph.
KEPT_GRAPH = "PyHessian, one graph"


def rebatched(batches, size):
    inputs, targets = (torch.cat(part).split(size) for part in zip(*batches, strict=True))
    return list(zip(inputs, targets, strict=True))


def removed_eig(T, eigenvectors):
    """PyHessian calls torch.eig, which no longer exists."""
    values, vectors = torch.linalg.eigh(T)
    return values[:, None], vectors


def density_contenders(model, batches, criterion, probes, steps):
    import curvlinops
    import hessian_eigenthings as eigenthings
    import pyhessian
    from curvlinops.papyan2020traces.spectrum import fast_lanczos

    def ours():
        H = rla.Hessian(model, batches, criterion, max_memory=2**32)
        rla.spectral_density(H, probes, steps, seed=0)

    def with_curvlinops():
        H = curvlinops.HessianLinearOperator(
            model, criterion, list(model.parameters()), batches, check_deterministic=False
        )
        # Only its Lanczos runs: the public function first spends products on the spectrum's ends.
        for _ in range(probes):
            fast_lanczos(H, steps)

    def with_eigenthings():
        H = eigenthings.HessianOperator(model, batches, eigenthings.supervised_loss(criterion))
        eigenthings.spectral_density(H, num_runs=probes, lanczos_steps=steps, seed=0)

    def with_pyhessian(**source):
        with mock.patch("torch.eig", removed_eig, create=True), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pyhessian.hessian(model, criterion, cuda=False, **source).density(steps, probes)
        model.zero_grad()

    return {
        "ours": ours,
        "curvlinops": with_curvlinops,
        "hessian-eigenthings": with_eigenthings,
        "PyHessian": lambda: with_pyhessian(dataloader=batches),
        KEPT_GRAPH: lambda: with_pyhessian(data=batches[0]),
    }


def density(name, args):
    """Each contender gets the batch size at which two steps take it the least time per example."""
    model, batches, criterion = problem(name)
    batches = rebatched(batches, args.examples)[:1]
    trials = {}
    for size in args.sizes:
        short = density_contenders(model, rebatched(batches, size)[:1], criterion, 1, 2)
        del short[KEPT_GRAPH]
        trials[size] = race(short, repeats=1, warm_up=not trials)
    best = {who: min(trials, key=lambda size: trials[size][who] / size) for who in short}
    best[KEPT_GRAPH] = args.examples
    budget = args.probes, args.steps
    calls = {
        who: density_contenders(model, rebatched(batches, size), criterion, *budget)[who]
        for who, size in best.items()
    }
    seconds = race(calls, repeats=1, warm_up=False)
    print(f"{name}: {args.examples} examples, {args.probes} probes of {args.steps} steps")
    rows = [[who, best[who], t, t / seconds["ours"]] for who, t in seconds.items()]
    print_table(["method", "batch size", "seconds", "over ours"], rows)


def eigenvalues(name, args, k=10, rtol=1e-3):
    model, batches, criterion = problem(name)
    H = rla.Hessian(model, rebatched(batches, args.examples)[:1], criterion)
    widths, rows = [], []
    counted = rla.as_operator(lambda X: widths.append(X.shape[1]) or H @ X, H.shape, hermitian=True)

    def with_scipy():
        start = torch.randn(H.shape[0], generator=torch.Generator().manual_seed(0)).numpy()
        found = scipy.sparse.linalg.eigsh(counted.to_scipy(), k, which="LA", tol=rtol, v0=start)
        return map(torch.from_numpy, found)

    def report(who, solve):
        widths.clear()
        values, vectors = solve()
        residual = float(((H @ vectors - vectors * values).norm(dim=0) / values).max())
        rows.append([who, len(widths), sum(widths), residual, float(values.sum())])
        return residual

    # SciPy overshoots its tolerance, so ours is asked for the residual that it reached.
    reached = report("SciPy", with_scipy)
    report("ours", lambda: rla.eigsh(counted, k, seed=0, rtol=reached))
    report("ours, block_size=2", lambda: rla.eigsh(counted, k, seed=0, rtol=reached, block_size=2))
    print(f"{name}: the {k} largest eigenvalues on {args.examples} examples")
    print_table(["method", "passes", "products", "worst relative residual", "sum"], rows)


def memory(name, args):
    model, batches, criterion = problem(name)
    H = rla.Hessian(model, batches[: args.batches], criterion)
    seconds, found = timed(lambda: rla.spectral_density(H, args.probes, args.steps, seed=0))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"{name}: {found} in {seconds:.0f} s; the whole process peaked at {peak / 1e9:.2f} GB")


def main():
    parts = {"density": density, "eigenvalues": eigenvalues, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default each in turn")
    parser.add_argument("networks", nargs="*", default=["mlp"])
    parser.add_argument("--probes", type=int, default=4)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--examples", type=int, default=2048)
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 512, 2048])
    parser.add_argument("--batches", type=int, default=4)
    args = parse(parser, networks=["tiny"], probes=2, steps=4, examples=32, sizes=[16])
    describe_machine()
    for name in args.networks:
        for part in [args.part] if args.part else parts:
            parts[part](name, args)


if __name__ == "__main__":
    main()
