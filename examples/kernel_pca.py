"""Kernel PCA of handwritten digits: the exact components beside three approximations.

Each model is fitted on two thirds of scikit-learn's digits, and the picture shows the others.
"""

import argparse

import torch
from figures import new_axes
from real_data import output_path
from sklearn.datasets import load_digits

import torch_randnla as rla

METHODS = {"exact": None, "nystrom": 200, "random_features": 2048, "streaming": 2048}


def main(small=False):
    digits = load_digits()
    X, labels = torch.from_numpy(digits.data).float(), torch.from_numpy(digits.target)
    shown = torch.arange(450 if small else len(X)) % 3 == 0
    X, labels = X[: len(shown)], labels[: len(shown)]

    axes, exact = new_axes(len(METHODS), size=(12, 3.3)), None
    for ax, (method, features) in zip(axes, METHODS.items(), strict=True):
        pca = rla.kernels.KernelPCA(2, bandwidth=30.0, method=method, features=features, seed=0)
        if method == "streaming":
            for batch in X[~shown].split(300):
                pca.partial_fit(batch)
        else:
            pca.fit(X[~shown])
        scores = pca.transform(X[shown])

        # The sign of a component is arbitrary, so turn each to match the exact one.
        exact = scores if exact is None else exact
        scores = scores * (scores * exact).sum(0).sign()
        print(
            f"{method:16} explains {pca.explained_variance_ratio.sum():.1%} of the variance; "
            f"its scores are {(scores - exact).norm() / exact.norm():.1%} from the exact ones"
        )
        dots = ax.scatter(*scores.T, c=labels[shown], cmap="tab10", vmin=-0.5, vmax=9.5, s=9)
        ax.set(title=method.replace("_", " "), xlabel="first component")
    axes[0].set_ylabel("second component")
    ax.figure.colorbar(dots, ax=axes, ticks=range(10), label="digit", pad=0.01)
    ax.figure.savefig(path := output_path("kernel_pca.png"))
    print(f"Saved {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run on fewer digits")
    main(parser.parse_args().small)
