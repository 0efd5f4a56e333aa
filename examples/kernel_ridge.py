"""Classify Fashion-MNIST by kernel ridge regression on all 60,000 training images.

The kernel matrix would take 14 GB. The fit reads only the columns of 4,000 landmarks.
"""

import argparse

import torch
from figures import new_axes
from real_data import fashion_mnist, output_path

import torch_randnla as rla

CLOTHES = "T-shirt trouser pullover dress coat sandal shirt sneaker bag boot"


def digits():
    from sklearn.datasets import load_digits

    data = load_digits()
    images, labels = torch.from_numpy(data.images).float() / 16, torch.from_numpy(data.target)
    return (images[:1200], labels[:1200]), (images[1200:], labels[1200:])


def draw(images, labels, scores, names):
    left, right = new_axes(2, size=(10, 4.6))
    guesses = scores.argmax(1)
    counts = torch.bincount(10 * labels + guesses, minlength=100).view(10, 10)
    left.imshow(counts.sqrt(), cmap="Blues")
    for i, j in counts.nonzero().tolist():
        colour = "white" if i == j else "black"
        left.text(j, i, int(counts[i, j]), ha="center", va="center", size=7, color=colour)
    left.set_xticks(range(10), names, rotation=45, ha="right")
    left.set_yticks(range(10), names)
    left.set(xlabel="predicted", ylabel="true", title="Test images")
    left.grid(False)

    right.axis("off")
    right.set_title("The most confident mistakes (true → predicted)")
    worst = (scores.amax(1) * (guesses != labels)).topk(12).indices
    for place, i in enumerate(worst):
        cell = right.inset_axes([place % 4 / 4, 0.68 - place // 4 / 3, 0.23, 0.24])
        cell.imshow(images[i].squeeze(), cmap="gray_r")
        cell.set_title(f"{names[labels[i]]} → {names[guesses[i]]}", size=7, pad=2)
        cell.axis("off")
    left.figure.savefig(path := output_path("kernel_ridge.png"))
    print(f"Saved {path}")


def main(small=False):
    train, test = digits() if small else (fashion_mnist(), fashion_mnist(train=False))
    bandwidth, landmarks = (2.0, 300) if small else (6.0, 4000)

    model = rla.kernels.KernelRidge(bandwidth=bandwidth, ridge=0.01, landmarks=landmarks, seed=0)
    model.fit(train[0].flatten(1), torch.nn.functional.one_hot(train[1]))
    scores = model.predict(test[0].flatten(1))

    print(model)
    print(f"The landmarks miss {model.error:.1%} of the kernel matrix's trace.")
    print(f"Test accuracy: {(scores.argmax(1) == test[1]).double().mean():.2%}")
    draw(*test, scores, list("0123456789") if small else CLOTHES.split())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run on scikit-learn's digits")
    main(parser.parse_args().small)
