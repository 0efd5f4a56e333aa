"""A Laplace approximation of a classifier, with a prior for each layer (MacKay, 1992).

The posterior of the weights is taken to be normal, with the precision K + diag(prior), where K
approximates the Gauss-Newton matrix of the summed loss. The priors maximize the marginal
likelihood, which needs no held-out data. Predictions use the linearized network (Immer, Korzepa
and Bauer, 2021), and become less sure on images that are unlike the training data.
"""

import argparse
import math

import torch
import torch.nn.functional as F
from real_data import mnist
from torch import nn

import torch_randnla as rla


def train(x, y, width, steps):
    model = nn.Sequential(nn.Linear(x.shape[1], width), nn.Tanh(), nn.Linear(width, 10))
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2, weight_decay=0.01)
    for _ in range(steps):
        rows = torch.randint(len(x), (128,))
        optimizer.zero_grad()
        F.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
    return model


def fit_priors(K, steps):
    """The precision of each parameter's prior, and the same for each of its entries."""
    weights = nn.utils.parameters_to_vector(K.parameters.values()).detach()
    sizes = torch.tensor([p.numel() for p in K.parameters.values()])
    logs = torch.zeros(len(sizes), requires_grad=True)
    optimizer = torch.optim.Adam([logs], lr=0.2)
    for _ in range(steps):
        prior = logs.exp().repeat_interleave(sizes)
        # Twice the log marginal likelihood, less the terms that the prior does not change.
        evidence = prior.log().sum() - prior @ weights.square() - K.logdet(prior)
        optimizer.zero_grad()
        (-evidence).backward()
        optimizer.step()
    precisions = logs.detach().exp()
    return precisions, precisions.repeat_interleave(sizes)


def predict(model, covariance, x):
    """The classes' probabilities, by MacKay's probit approximation."""
    gradients = rla.Jacobian(model, x).T.to_dense()
    variances = (gradients * (covariance @ gradients)).sum(0).view(len(x), -1)
    return (model(x).detach() / (1 + math.pi / 8 * variances).sqrt()).softmax(1)


def main(small=False):
    torch.manual_seed(0)
    count, tested, pool, width, steps = (100, 3, 7, 8, 10) if small else (4000, 100, 2, 64, 1500)
    images, labels = mnist()
    images = F.avg_pool2d(images, pool)
    x, y = images[:count].flatten(1), labels[:count]
    model = train(x, y, width, steps)

    batches = list(zip(x.split(500), y.split(500), strict=True))
    K = rla.KroneckerFactored(model, batches, nn.CrossEntropyLoss(reduction="sum"))
    precisions, prior = fit_priors(K, min(steps, 100))
    for name, precision in zip(K.parameters, precisions.tolist(), strict=True):
        print(f"{name:9} prior standard deviation {precision**-0.5:.3f}")

    print("test images   accuracy   mean confidence: trained weights, Laplace")
    for name, turns in (("upright", 0), ("on their side", 1)):
        test = images[-tested:].rot90(turns, (2, 3)).flatten(1)
        plain, laplace = model(test).detach().softmax(1), predict(model, K.inverse(prior), test)
        accuracy = (laplace.argmax(1) == labels[-tested:]).float().mean()
        sure = [p.amax(1).mean() for p in (plain, laplace)]
        print(f"{name:13} {accuracy:8.0%} {sure[0]:34.0%} {sure[1]:8.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a tiny network on 100 images")
    main(parser.parse_args().small)
