"""Which training images does a ResNet-18 rely on? Ask their gradients, sketched.

A gradient of this network has 11 million entries, so those of 320 images would take 13 GiB. Each is
sketched to a few thousand numbers, mostly without being formed. Inner products survive, and
with them the influence of a training image on a prediction (Pruthi, Liu, Kale and Sundararajan,
2020), here normalized to a cosine.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from real_data import mnist, output_path
from torch.nn.functional import cross_entropy, normalize, one_hot
from torchvision.models import resnet18

import torch_randnla as rla

TRAINING, SHOWN = 320, 6


def train(images, labels, steps):
    model = resnet18(num_classes=10)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9)
    for _ in range(steps):
        batch = torch.randint(len(images), (32,))
        optimizer.zero_grad()
        cross_entropy(model(images[batch]), labels[batch]).backward()
        optimizer.step()
    return model.eval()


def negative_margin(logits, labels):
    """Minus the labels' log-odds. Unlike the loss, it has a gradient where the fit is good."""
    correct = one_hot(labels, logits.shape[1]).bool()
    return (logits.masked_fill(correct, -torch.inf).logsumexp(1) - (logits * correct).sum(1)).mean()


def sketched_gradients(model, images, labels, size):
    batches = zip(images.split(64), labels.split(64), strict=True)
    return rla.sketch_gradients(model, batches, negative_margin, size, seed=0).features


def whole_gradients(model, images, labels):
    losses = (negative_margin(model(x[None]), y[None]) for x, y in zip(images, labels, strict=True))
    grads = (torch.autograd.grad(loss, list(model.parameters())) for loss in losses)
    return torch.stack([torch.nn.utils.parameters_to_vector(g) for g in grads])


def cosines(gram):
    lengths = gram.diagonal().sqrt()
    return gram / lengths / lengths[:, None]


def draw(queries, supporters, exact, sketched):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 4.2), layout="constrained")
    rows = torch.cat((queries[:, None], torch.zeros_like(queries[:, None]), supporters), 1)
    left.imshow(rows.permute(0, 2, 1, 3).flatten(2).flatten(0, 1), cmap="gray_r")
    left.set_title("Test images, and the training images\nthat support each prediction most")
    left.axis("off")
    right.axline((0, 0), slope=1, color="0.7", linewidth=1, zorder=0)
    right.scatter(exact, sketched, s=10)
    right.set(xlabel="exact", ylabel="from the sketches", title="Cosine between two gradients")
    figure.savefig(path := output_path("data_attribution.png"), dpi=110)
    print(f"Saved {path}")


def main(small=False):
    torch.manual_seed(0)
    count, tested, steps, size = (2, 2, 1, 4096) if small else (TRAINING, 16, 50, 8192)
    images, labels = mnist()
    images = images.expand(-1, 3, -1, -1)
    train_images, train_labels, test_images = images[:count], labels[:count], images[-tested:]
    model = train(images[:TRAINING], labels[:TRAINING], steps)
    with torch.no_grad():
        predicted = model(test_images).argmax(1)
    print(f"Test accuracy: {(predicted == labels[-tested:]).float().mean():.0%}")

    stored = sketched_gradients(model, train_images, train_labels, size)
    queries = sketched_gradients(model, test_images, predicted, size)
    whole = len(stored) * sum(p.nbytes for p in model.parameters())
    print(
        f"{count} gradients: {whole / 2**20:,.0f} MiB whole, {stored.nbytes / 2**20:.1f} sketched"
    )

    top = (normalize(queries) @ normalize(stored).T).topk(min(SHOWN, count)).indices
    agree = (train_labels[top] == predicted[:, None]).float().mean()
    print(f"{agree:.0%} of the most influential images have the predicted label")

    # A few gradients fit in memory whole, and show what the sketch has cost.
    G = whole_gradients(model, train_images[:16], train_labels[:16])
    exact = cosines(G @ G.T)
    sketched = cosines(stored[:16] @ stored[:16].T)
    assert sketched.isfinite().all(), "The training diverged."
    pairs = torch.ones_like(exact, dtype=torch.bool).triu(1)
    error = (sketched - exact)[pairs].square().mean().sqrt()
    print(f"RMS error of a cosine: {error:.4f}; the theory gives about {size**-0.5:.4f}")
    draw(test_images[:SHOWN, 0], train_images[top[:SHOWN], 0], exact[pairs], sketched[pairs])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a few images and one training step")
    main(parser.parse_args().small)
