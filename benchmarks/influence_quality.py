"""The linear datamodeling score on MNIST (Park, Georgiev, Ilyas, Leclerc and Madry, 2023).

Models are trained again on random halves of the data. For each query, the score is Spearman's
correlation between those models' margins and the sums of the halves' influence scores.
"""

import argparse
import logging
import tempfile

import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from benchmarks.harness import print_table
from examples.real_data import mnist, output_path

MODELS = {
    "logistic": lambda: nn.Linear(784, 10),
    "mlp": lambda: nn.Sequential(nn.Linear(784, 48), nn.ReLU(), nn.Linear(48, 10)),
}


def trained(name, x, y, epochs, seed):
    torch.manual_seed(seed)
    model = MODELS[name]()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9, fused=True)
    for _ in range(epochs):
        for rows in torch.randperm(len(x)).split(128):
            optimizer.zero_grad()
            F.cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
    return model


def margins(logits, y):
    """The log-odds of the right class."""
    right = F.one_hot(y, logits.shape[1]).bool()
    return logits[right] - logits.masked_fill(right, -torch.inf).logsumexp(1)


def retrainings(name, train, queries, count, epochs):
    """Which examples each half holds, and its model's margins on the queries."""
    n, path = len(train[0]), output_path(f"halves-{name}-{len(train[0])}-{count}-{epochs}.pt")
    if not path.exists():
        generator = torch.Generator().manual_seed(0)
        halves = torch.stack(
            [torch.randperm(n, generator=generator) < n // 2 for _ in range(count)]
        )
        models = (trained(name, *(x[h] for x in train), epochs, k) for k, h in enumerate(halves))
        found = [margins(model(queries[0]).detach(), queries[1]) for model in models]
        torch.save((halves, torch.stack(found)), path)
    return torch.load(path)


def datamodeling_score(scores, halves, truth):
    ranks = [x.argsort(0).argsort(0).float() for x in (halves.float() @ scores.float().T, truth)]
    return float(F.cosine_similarity(*(x - x.mean(0) for x in ranks), dim=0).mean())


def our_scores(model, train, queries, size):
    batches = (zip(x.split(500), y.split(500), strict=True) for x, y in (train, queries))
    return rla.influence(
        *(rla.sketch_gradients(model, x, F.cross_entropy, size, 0) for x in batches)
    )


def trak_scores(model, train, queries, size):
    """With its defaults, but in single precision and with its matrix kept whole, as suits a CPU."""
    from trak import TRAKer
    from trak.projectors import BasicProjector, ProjectionType

    weights, state = sum(p.numel() for p in model.parameters()), model.state_dict()
    projector = BasicProjector(weights, size, 0, ProjectionType.normal, "cpu", block_size=size)
    with tempfile.TemporaryDirectory() as folder:
        settings = {"device": "cpu", "use_half_precision": False, "logging_level": logging.ERROR}
        traker = TRAKer(
            model,
            "image_classification",
            len(train[0]),
            folder,
            projector=projector,
            proj_dim=size,
            **settings,
        )
        traker.load_checkpoint(state, 0)
        for batch in zip(*(x.split(250) for x in train), strict=True):
            traker.featurize(batch, num_samples=len(batch[0]))
        traker.finalize_features()
        # That has freed the matrix, which a projector of one block does not draw again by itself.
        projector.generate_sketch_matrix(projector.generator_states[0])
        traker.start_scoring_checkpoint("queries", state, 0, len(queries[0]))
        traker.score(queries, num_samples=len(queries[0]))
        return torch.tensor(traker.finalize_scores("queries")).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[512, 4096])
    parser.add_argument("--tiny", action="store_true", help="a few images and retrainings")
    options = parser.parse_args()
    n, asked, count, epochs = (100, 10, 3, 1) if options.tiny else (4500, 500, 50, 20)
    images, labels = mnist()
    x = images.flatten(1)
    train, queries = (x[:n], labels[:n]), (x[-asked:], labels[-asked:])
    rows = []
    for name in MODELS:
        truth, model = (
            retrainings(name, train, queries, count, epochs),
            trained(name, *train, epochs, count),
        )
        for size in [16] if options.tiny else options.sizes:
            scores = (method(model, train, queries, size) for method in (our_scores, trak_scores))
            rows.append([name, size, *(datamodeling_score(x, *truth) for x in scores)])
    print_table(["model", "sketch size", "influence", "traker"], rows)


if __name__ == "__main__":
    main()
