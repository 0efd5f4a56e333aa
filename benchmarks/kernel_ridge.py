"""Kernel ridge classification of all of Fashion-MNIST: accuracy against time, and memory.

The peer is scikit-learn's Nystroem followed by Ridge, in float32 and without a copy of the
features. Both get the same bandwidth and ridge.
"""

import argparse
from pathlib import Path

import torch
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import torch_randnla as rla
from benchmarks.data import fashion_mnist
from benchmarks.harness import describe_machine, extra_memory, parse, print_table, timed
from examples.real_data import output_path
from torch_randnla.plot.style import new_axes

BANDWIDTH, RIDGE = 6.0, 0.01
PEER = "scikit-learn Nystroem + Ridge"


def model(name, landmarks):
    if name == PEER:
        features = Nystroem(gamma=0.5 / BANDWIDTH**2, n_components=landmarks, random_state=0)
        return make_pipeline(features, Ridge(RIDGE, fit_intercept=False, copy_X=False))
    return rla.kernels.KernelRidge(bandwidth=BANDWIDTH, ridge=RIDGE, landmarks=landmarks, seed=0)


def measure(estimator, X, Y, test, labels):
    """Seconds to fit and to classify the test images, the accuracy, and the process's peak GB."""
    outcome = []
    extra_memory(lambda: outcome.extend(timed(lambda: estimator.fit(X, Y).predict(test))))
    seconds, scores = outcome
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    right = torch.as_tensor(scores).argmax(1) == labels
    return seconds, f"{right.double().mean():.2%}", int(peak) * 1024 / 1e9


def draw(rows):
    ax = new_axes()
    for name in dict.fromkeys(row[0] for row in rows):
        curve = [(row[1], row[2], float(row[3][:-1])) for row in rows if row[0] == name]
        ax.semilogx(*list(zip(*curve, strict=True))[1:], "o-", label=name)
        for landmarks, *point in curve:
            offset = (4, -11) if name == PEER else (-22, 5)
            ax.annotate(f"{landmarks:,}", point, offset, textcoords="offset points", fontsize=7)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="seconds to fit and predict", ylabel="test accuracy (%)", xmargin=0.1)
    ax.set_title("Fashion-MNIST, by number of landmarks")
    ax.legend(frameon=False, loc="lower right")
    ax.figure.savefig(output_path("kernel_ridge_accuracy.png"))


def main(sizes, peer_up_to, tiny):
    describe_machine()
    (images, classes), (test, labels) = fashion_mnist(True, tiny), fashion_mnist(False, tiny)
    X, Y, test = images.flatten(1).numpy(), torch.eye(10)[classes].numpy(), test.flatten(1).numpy()
    names, rows = ("KernelRidge", PEER), []
    for name in names:
        model(name, 100).fit(X[:2000], Y[:2000])
    for landmarks in sizes:
        for name in names if landmarks <= peer_up_to else names[:1]:
            rows.append([name, landmarks, *measure(model(name, landmarks), X, Y, test, labels)])
    print_table(["model", "landmarks", "seconds", "test accuracy", "peak GB"], rows)
    draw(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--landmarks", type=int, nargs="+", default=[500, 1000, 2000, 4000, 6000])
    parser.add_argument("--peer-up-to", type=int, default=4000)
    arguments = parse(parser, landmarks=[20])
    main(arguments.landmarks, arguments.peer_up_to, arguments.tiny)
