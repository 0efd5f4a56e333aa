"""Sketches of every example's gradient: their cost, their accuracy, and TRAK's projector.

The peer takes its gradients by ``vmap``, as many at a time as fit in 2 GiB, and multiplies them by
a random matrix that it draws again in blocks. That would take hours on the larger models. It is
timed on a corner of the matrix and scaled up, since its work is the same for every entry.
"""

import argparse

import torch
from torch.func import functional_call, grad, vmap

import torch_randnla as rla
from benchmarks import networks
from benchmarks.harness import describe_machine, extra_memory, print_table, race

SIZE, PEER_BYTES = 4096, 2**31
CORNER = 2**16, 200


def gradient_pass(model, batches, criterion):
    for x, y in batches:
        model.zero_grad()
        criterion(model(x), y).backward()
    model.zero_grad()


def training_step(model, batch, criterion):
    """Of plain SGD, which needs the least memory."""
    gradient_pass(model, [batch], criterion)


def examples_of(batch, count):
    x, y = batch
    return x[:count], y.view(len(x), -1)[:count]


def whole_gradients(model, x, y, criterion):
    def loss(params, x, y):
        return criterion(functional_call(model, params, x[None]), y)

    params = {name: p.detach() for name, p in model.named_parameters()}
    return vmap(grad(loss), (None, 0, 0))(params, x, y)


def peer_seconds(model, batches, criterion, size):
    """For one example: the gradient, the projection, and the part of that which is the product."""
    from trak.projectors import BasicProjector, ProjectionType

    weights = sum(p.numel() for p in model.parameters())
    most = min(PEER_BYTES // (4 * weights), sum(len(x) for x, _ in batches))
    x, y = examples_of(batches[0], max(2, most // 4))
    gradient = race({0: lambda: whole_gradients(model, x, y, criterion)}, 1, weights < 1e7)[0]
    rows, columns = min(CORNER[0], weights), CORNER[1]
    G, matrix = torch.randn(most, rows), torch.randn(rows, columns)
    projectors = [
        BasicProjector(rows, columns, 0, kind, "cpu", block_size=columns // 2)
        for kind in ProjectionType
    ]
    contenders = {k: lambda p=p: p.project(G, 0) for k, p in enumerate(projectors)}
    times = race(contenders | {"product": lambda: G @ matrix}, 2)
    scale = weights * size / (rows * columns * most)
    return gradient / len(x), scale * min(times[0], times[1]), scale * times["product"]


def error_ratio(model, batch, criterion, size, count, seeds):
    """The RMS error of the gradients' inner products, each over that of a Gaussian sketch."""
    x, y = examples_of(batch, count)
    gram = 0
    rows = [
        torch.autograd.grad(criterion(model(x[[i]]), y[i]), [*model.parameters()])
        for i in range(len(x))
    ]
    for parts in zip(*rows, strict=True):
        G = torch.stack(parts).flatten(1)
        gram = gram + sum((part @ part.T).double() for part in G.split(2**16, 1))
    variance = (gram.diagonal().outer(gram.diagonal()) + gram**2) / size
    errors = []
    for seed in range(seeds):
        features = rla.sketch_gradients(model, (x, y.flatten()), criterion, size, seed).features
        errors.append((features.double() @ features.double().T - gram) ** 2 / variance)
    errors = torch.stack(errors).mean(0)
    off = ~torch.eye(len(x), dtype=torch.bool)
    return float(errors[off].mean().sqrt()), float(errors.diagonal().mean().sqrt())


def measure(name, tiny, accuracy):
    if tiny:
        batches = [(torch.randn(8, 1, 28, 28), torch.randint(10, (8,)))]
        model, criterion, size = networks.untrained("cnn"), torch.nn.CrossEntropyLoss(), 64
    else:
        (model, batches, criterion), size = networks.problem(name), SIZE
    large = name == "distilgpt2"
    if accuracy:
        count, seeds = (3, 6) if large else (8, 2 if tiny else 12)
        return name, *error_ratio(model, batches[0], criterion, size, count, seeds)

    def sketch(data=batches, out=None):
        return rla.sketch_gradients(model, data, criterion, size, 0, out=out)

    assert not sketch(batches[:1]).slow_paths
    step = extra_memory(lambda: training_step(model, batches[0], criterion))
    weights = sum(p.nbytes for p in model.parameters())
    # The result grows with the data, and may be a file, so it is not counted.
    out = torch.ones(sum(len(x) for x, _ in batches[:2]), size)
    memory = (weights + extra_memory(lambda: sketch(batches[:2], out))) / (weights + step)
    contenders = {"pass": lambda: gradient_pass(model, batches, criterion), "ours": sketch}
    times = race(contenders, 1 if large or tiny else 3, warm_up=not large)
    ours = times["ours"] / sum(len(x) for x, _ in batches)
    gradient, projection, product = peer_seconds(model, batches, criterion, size)
    ratios = ((gradient + x) / ours for x in (projection, product, 0))
    return name, 1e3 * ours, times["ours"] / times["pass"], memory, *ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["mlp", "resnet18", "distilgpt2"])
    parser.add_argument("--accuracy", action="store_true", help="measure errors and not times")
    parser.add_argument("--tiny", action="store_true", help="a few random images")
    options = parser.parse_args()
    describe_machine()
    header = ["model", "ms an example", "gradient passes", "memory in training steps"]
    header += ["times faster than traker", "if its matrix were free", "than its gradients alone"]
    if options.accuracy:
        header = ["model", "inner products' error over a Gaussian sketch's", "squared norms'"]
    names = ["tiny"] if options.tiny else options.models
    print_table(header, (measure(name, options.tiny, options.accuracy) for name in names))


if __name__ == "__main__":
    main()
