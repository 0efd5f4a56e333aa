"""KroneckerFactored against curvlinops' EKFAC, and as a preconditioner for the Gauss-Newton matrix.

The peer is set to the same definition: every column of the loss Hessian's root, and each bias in
the block of its weight.
"""

import argparse

import torch

import torch_randnla as rla
from benchmarks import networks
from benchmarks.harness import describe_machine, print_table, race


def peer(model, batches, criterion, **options):
    from curvlinops import EKFACLinearOperator

    settings = {"check_deterministic": False, "separate_weight_and_bias": False} | options
    K = EKFACLinearOperator(model, criterion, list(model.parameters()), batches, **settings)
    # It is built on its first product.
    K @ torch.zeros(K.shape[1], dtype=batches[0][0].dtype)
    return K


def disagreement(model, batches, criterion):
    """The relative difference of a product, in double precision."""
    model, batches = model.double(), [(x.double(), y) for x, y in batches]
    ours = rla.KroneckerFactored(model, batches, criterion)
    v = torch.randn(ours.shape[1], dtype=torch.float64)
    theirs = peer(model, batches, criterion, fisher_type="type-2") @ v
    model.float()
    return float((ours @ v - theirs).norm() / theirs.norm())


def speedups(model, batches, criterion):
    problem = model, batches, criterion
    times = race(
        {
            "ours": lambda: rla.KroneckerFactored(*problem),
            "peer": lambda: peer(*problem, fisher_type="type-2"),
            "ours sampled": lambda: rla.KroneckerFactored(*problem, probes=1),
            "peer sampled": lambda: peer(*problem, fisher_type="mc"),
        },
        repeats=1,
    )
    return times["ours"], *(times["peer" + x] / times["ours" + x] for x in ("", " sampled"))


def products(model, batches, criterion, shift):
    """The products with G that a solve takes with no preconditioner, the default one, and K."""
    G, count = rla.GaussNewton(model, batches, criterion), 0

    def multiply(V):
        nonlocal count
        count += V.shape[1]
        return G @ V

    A = rla.as_operator(multiply, shape=G.shape, dtype=G.dtype, hermitian=True)
    x, y = batches[0]
    gradient = torch.autograd.grad(criterion(model(x), y.roll(1)), list(model.parameters()))
    b, found = torch.nn.utils.parameters_to_vector(gradient), []
    K = rla.KroneckerFactored(model, batches, criterion)
    for preconditioner in (None, "nystrom", K.inverse(shift), K.inverse(100 * shift)):
        count = 0
        assert rla.solve(A, b, shift, 1e-3, preconditioner, seed=0).converged
        found.append(count)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["agreement", "speed", "solve"])
    parser.add_argument("--shifts", type=float, nargs="*", default=[1e-2])
    parser.add_argument("--tiny", action="store_true", help="a small random problem")
    options = parser.parse_args()
    describe_machine()
    if options.tiny:
        batches = [(torch.randn(32, 6), torch.randint(3, (32,)))]
        problems = {"mlp": (torch.nn.Linear(6, 3), batches, torch.nn.CrossEntropyLoss())}
    else:
        problems = {name: networks.problem(name) for name in ("mlp", "cnn")}
        problems["cnn"][1][4:] = []
    if "agreement" in options.parts:
        print_table(["model", "relative difference"], [("mlp", disagreement(*problems["mlp"]))])
    if "speed" in options.parts:
        header = ["model", "seconds", "times faster than curvlinops", "with one probe each"]
        print_table(header, ((name, *speedups(*x)) for name, x in problems.items()))
    if "solve" in options.parts:
        header = ["shift", "plain", "Nyström", "K.inverse(shift)", "K.inverse(100 * shift)"]
        print_table(header, ((x, *products(*problems["mlp"], x)) for x in options.shifts))


if __name__ == "__main__":
    main()
