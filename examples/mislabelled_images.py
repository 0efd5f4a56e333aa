"""Find the training images whose labels are wrong, by their influence (Koh and Liang, 2017).

A tenth of the labels are replaced at random. Training on such an image raises the loss of a few
images whose labels are trusted, so its influence on them is negative.
"""

import argparse

import torch
from figures import new_axes
from real_data import mnist, output_path
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_randnla as rla

SHOWN = 10


def train(data, criterion, epochs):
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=2e-3)
    for _ in range(epochs):
        for x, y in DataLoader(data, 64, shuffle=True):
            optimizer.zero_grad()
            criterion(model(x), y).backward()
            optimizer.step()
    return model


def main(small=False):
    torch.manual_seed(0)
    count, epochs, size = (100, 1, 32) if small else (4500, 5, 1024)
    all_images, all_labels = mnist()
    images, truth = all_images[:count], all_labels[:count]
    trusted = all_images[-count // 9 :], all_labels[-count // 9 :]
    spoiled = torch.randperm(count) < count // 10
    labels = torch.where(spoiled, (truth + torch.randint(1, 10, (count,))) % 10, truth)
    data, criterion = TensorDataset(images, labels), nn.CrossEntropyLoss()
    model = train(data, criterion, epochs)

    gradients = rla.sketch_gradients(model, DataLoader(data, 250), criterion, size, seed=0)
    queries = rla.sketch_gradients(model, trusted, criterion, size, seed=0)
    suspects = rla.influence(gradients, queries).sum(0).argsort()

    for checked in (count // 20, count // 10, count // 5):
        found = int(spoiled[suspects[:checked]].sum())
        print(f"The {checked} likeliest suspects hold {found} of the {count // 10} wrong labels.")
    axes = new_axes(SHOWN, size=(10, 1.5))
    for ax, i in zip(axes, suspects[:SHOWN].tolist(), strict=True):
        ax.imshow(images[i, 0], cmap="gray_r")
        ax.set_title(f"label {labels[i]}")
        ax.axis("off")
    axes[0].figure.savefig(output_path("mislabelled_images.png"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="100 images and one epoch")
    main(parser.parse_args().small)
