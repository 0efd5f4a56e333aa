"""Watch the curvature of a CNN and of a small transformer while they train.

In between, the CNN's gradients are compressed.
"""

import argparse
import time

import torch
import torch.nn.functional as F
from byte_gpt import ByteGPT, next_byte_loss, python_source, windows
from real_data import mnist, output_path
from torch import nn

import torch_randnla as rla


class CNN(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv1, self.conv2 = nn.Conv2d(1, 16, 3, padding=1), nn.Conv2d(16, 32, 3, padding=1)
        self.hidden, self.output = nn.Linear(32 * 7 * 7, 64), nn.Linear(64, 10)

    def forward(self, x):
        x = F.max_pool2d(self.conv1(x).relu(), 2)
        x = F.max_pool2d(self.conv2(x).relu(), 2)
        return self.output(self.hidden(x.flatten(1)).relu())


def train(model, criterion, batches, held_out, epochs):
    monitor = rla.TraceMonitor(model, criterion, every=12, data=held_out, rtol=0.01)
    optimizer = torch.optim.Adam(model.parameters(), lr=2e-3)
    for step, (images, labels) in enumerate(batches * epochs):
        estimate = monitor.step()
        optimizer.zero_grad()
        loss = criterion(model(images), labels)
        loss.backward()
        optimizer.step()
        if estimate is not None:
            trace = f"{estimate:7.2f} ± {estimate.stderr:.2f}"
            print(f"step {step:3d}   loss {loss.item():.3f}   Hessian trace {trace}")
    return monitor


def compress(model, criterion, batches, size=2048):
    """Sketch each batch's gradient, and compare the cosines between them."""
    losses = (criterion(model(images), labels) for images, labels in batches)
    gradients = (torch.autograd.grad(loss, list(model.parameters())) for loss in losses)
    G = F.normalize(torch.stack([nn.utils.parameters_to_vector(g) for g in gradients]))
    print(f"\n{len(G)} gradients, from {G.shape[1]:,} numbers each to {size:,}:")
    exact = G @ G.T
    for family in (rla.sketch.SparseSign, rla.sketch.SRHT):
        small = family(G.shape[1], size)(G)
        sketched = small @ small.T
        error = (sketched - exact).square().mean().sqrt()
        agreement = torch.corrcoef(torch.stack((sketched.flatten(), exact.flatten())))[0, 1]
        print(f"  {family.__name__:<10} cosines off by {error:.3f}, correlation {agreement:.4f}")


def train_transformer(steps, every, width):
    """The monitor measures the batch at hand, and pools its traces into a smooth curve."""
    model = ByteGPT(width)
    optimizer = torch.optim.AdamW(model.parameters(), lr=6e-3)
    track = "trace", "gauss_newton", "sharpness", "preconditioned_sharpness", "noise_scale"
    monitor = rla.TraceMonitor(model, next_byte_loss, every, track=track, optimizer=optimizer)
    print("\nA byte-level GPT on Python's standard library:")
    for step, (inputs, targets) in enumerate(windows(python_source(), steps, 16, 32)):
        measured = monitor.step((inputs, targets))
        optimizer.zero_grad()
        loss = next_byte_loss(model(inputs), targets)
        loss.backward()
        optimizer.step()
        if measured is not None:
            trace, record = monitor.smoothed[step], monitor.records()[-1]
            print(
                f"step {step:3d}   loss {loss.item():.3f}   smoothed trace {trace:6.1f} ± "
                f"{trace.stderr:4.1f}   sharpness {record['sharpness']:5.2f}"
            )
    return monitor


def main(small=False):
    torch.manual_seed(0)
    images, labels = (x[: 384 if small else None] for x in mnist())
    batches = list(zip(images.split(64), labels.split(64), strict=True))
    split = 1 if small else 8
    held_out, batches = batches[:split], batches[split:]
    model, criterion = CNN(), nn.CrossEntropyLoss()
    monitor = train(model, criterion, batches, held_out, epochs=1 if small else 3)

    start = time.perf_counter()
    estimate = rla.hessian_trace(model, batches, criterion)
    seconds = time.perf_counter() - start
    print(f"\nOn all {len(batches)} training batches, in {seconds:.1f} s:\n{estimate.table()}")
    path = output_path("quickstart.png")
    monitor.plot().savefig(path, dpi=130)
    print(f"\nThe plot is in {path}.")
    compress(model, criterion, batches[:40])

    monitor = train_transformer(3, 2, 8) if small else train_transformer(501, 25, 64)
    path = output_path("quickstart_transformer.png")
    monitor.plot(by="role").savefig(path, dpi=50 if small else 100)
    print(f"The plot is in {path}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="train on a few batches")
    main(parser.parse_args().small)
