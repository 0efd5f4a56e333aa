"""The error of Nyström and random features, beside scikit-learn's Nystroem and RBFSampler.

The error is |K - ZZ'|/|K| in the Frobenius norm, as a root mean square over seeds, for the
Gaussian kernel at the median distance. Features are fitted on 4,000 images and judged on 1,000
others. With --speed, the same maps are timed instead.
"""

import argparse

import torch
from sklearn.kernel_approximation import Nystroem, RBFSampler

from benchmarks.data import fashion_mnist
from benchmarks.harness import describe_machine, parse, print_table, race
from examples.real_data import mnist
from torch_randnla.kernels import KernelMatrix, NystromFeatures, RandomFeatures


def nystrom_maps(size, bandwidth, seed):
    def ours(**options):
        return NystromFeatures(size, bandwidth=bandwidth, seed=seed, **options)

    return {
        "Nystroem": Nystroem(gamma=0.5 / bandwidth**2, n_components=size, random_state=seed),
        "default": ours(),
        "oversample=0": ours(oversample=0),
        "leverage": ours(sampling="leverage"),
        "uniform": ours(sampling="uniform"),
    }


def random_maps(size, bandwidth, seed, dimension=784):
    peer = RBFSampler(gamma=0.5 / bandwidth**2, n_components=size, random_state=seed)
    return {"RBFSampler": peer} | {
        method: RandomFeatures(dimension, size, bandwidth=bandwidth, method=method, seed=seed)
        for method in ("orthogonal", "structured", "iid")
    }


def compare(data, make, sizes, seeds):
    rows = []
    for title, images in data.items():
        X, new = images[:5000].flatten(1).split(min(4000, len(images) * 4 // 5))
        bandwidth = KernelMatrix(X).bandwidth
        K = torch.exp(-0.5 * (torch.cdist(new.double(), new.double()) / bandwidth) ** 2)
        for size in sizes:
            squares = {}
            for seed in range(seeds):
                for name, features in make(size, bandwidth, seed).items():
                    Z = torch.as_tensor(features.fit(X.numpy()).transform(new.numpy()))
                    error = float((K - Z @ Z.T).norm() / K.norm())
                    squares[name] = squares.get(name, 0) + error**2 / seeds
            peer, *ours = (square**0.5 for square in squares.values())
            rows.append([title, size, peer, *(f"{error / peer:.2f}×" for error in ours)])
    print_table(["data", "features", *squares], rows)


def speed(images):
    describe_machine()
    X, bandwidth = images.flatten(1).numpy(), 11.0
    maps = nystrom_maps(500, bandwidth, 0) | random_maps(4096, bandwidth, 0)
    fits = race({name: lambda z=z: z.fit(X) for name, z in maps.items()}, repeats=3)
    uses = race({name: lambda z=z: z.transform(X) for name, z in maps.items()}, repeats=3)
    print_table(["map", "fit", "transform"], [[name, fits[name], uses[name]] for name in maps])


def main(seeds, timing, tiny):
    fashion = fashion_mnist(False, tiny)[0]
    if timing:
        return speed(fashion)
    data = {"MNIST": fashion} if tiny else {"MNIST": mnist()[0], "Fashion-MNIST": fashion}
    compare(data, nystrom_maps, (10,) if tiny else (50, 200, 500), seeds)
    compare(data, random_maps, (16,) if tiny else (256, 1024, 4096), seeds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--speed", action="store_true", dest="timing")
    main(**vars(parse(parser, seeds=1, timing=False)))
