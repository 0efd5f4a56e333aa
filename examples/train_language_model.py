"""Train a byte-level GPT on Python source with AdamW and with SketchedShampoo, and plot both."""

import argparse
import time

import torch
from byte_gpt import ByteGPT, next_byte_loss, python_source, windows
from figures import new_axes
from real_data import output_path

import torch_randnla as rla

# The one line that differs. Both take the rate that is best for AdamW.
OPTIMIZERS = {"AdamW": torch.optim.AdamW, "SketchedShampoo": rla.optim.SketchedShampoo}
SETTINGS = {"lr": 6e-3, "betas": (0.9, 0.95), "weight_decay": 0.01}


@torch.no_grad()
def mean_loss(model, batches):
    return sum(next_byte_loss(model(x), y).item() for x, y in batches) / len(batches)


def train(optimizer_class, width, batches, held_out):
    """Pairs of the seconds spent on training and the held-out loss."""
    torch.manual_seed(0)
    model, steps = ByteGPT(width), len(batches)
    optimizer = optimizer_class(model.named_parameters(), **SETTINGS)
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(10 * (step + 1) / steps, 1, 2 * (1 - step / steps))
    )
    seconds, curve = 0.0, []
    for step, (inputs, targets) in enumerate(batches, 1):
        start = time.perf_counter()
        optimizer.zero_grad()
        next_byte_loss(model(inputs), targets).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        scheduler.step()
        seconds += time.perf_counter() - start
        if step % (steps // 10) == 0:
            curve.append((seconds, mean_loss(model, held_out)))
    return curve


def main(small=False):
    width, steps, batch_size = (16, 10, 2) if small else (128, 300, 32)
    batches = windows(python_source(), steps, batch_size)
    held_out = windows(python_source(held_out=True), 8, batch_size)
    axes = new_axes()
    for name, optimizer_class in OPTIMIZERS.items():
        seconds, losses = zip(*train(optimizer_class, width, batches, held_out), strict=True)
        print(f"{name:<16} held-out loss {losses[-1]:.3f} after {steps} steps, {seconds[-1]:.1f} s")
        axes.plot(seconds, losses, marker=".", label=name)
    axes.set(xlabel="seconds", ylabel="held-out loss (nats per byte)")
    axes.legend()
    path = output_path("train_language_model.png")
    axes.figure.savefig(path, dpi=110)
    print(f"The plot is in {path}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="train a tiny model for ten steps")
    main(parser.parse_args().small)
