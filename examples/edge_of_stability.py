"""Full-batch Adam sharpens a network until it reaches its stability limit, and then stays there.

The limit is 38/lr for the top eigenvalue of the Hessian under Adam's preconditioner (Cohen et al.,
"Adaptive Gradient Methods at the Edge of Stability", 2022).
"""

import argparse
import statistics

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from real_data import mnist, output_path
from torch import nn

import torch_randnla as rla


def train(data, rate, steps, every):
    torch.manual_seed(0)
    layers = nn.Linear(49, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 10)
    model, criterion = nn.Sequential(*layers), nn.MSELoss()
    optimizer = torch.optim.Adam(model.parameters(), lr=rate)
    monitor = rla.TraceMonitor(
        model, criterion, every, data=data, track="preconditioned_sharpness", optimizer=optimizer
    )
    losses = []
    for _ in range(steps):
        optimizer.zero_grad()
        loss = criterion(model(data[0]), data[1])
        loss.backward()
        optimizer.step()
        monitor.step()
        losses.append(loss.item())
    return losses, monitor.records()


def main(small=False):
    images, labels = (x[: 32 if small else 500] for x in mnist())
    data = F.avg_pool2d(images, 4).flatten(1), F.one_hot(labels, 10).float()
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for rate in (1e-3,) if small else (1e-3, 3e-3, 1e-2):
        losses, records = train(data, rate, 21 if small else 2001, 20)
        sharpness = [record["preconditioned_sharpness"] for record in records]
        limit = records[-1]["stability_limit"]
        settled = statistics.median(sharpness[len(sharpness) // 2 :])
        print(f"lr {rate:g}: limit {limit:,.0f}, median of the second half {settled:,.0f}")
        (line,) = left.plot(losses, linewidth=1, label=f"lr {rate:g}")
        right.plot([record["step"] for record in records], sharpness, color=line.get_color())
        right.axhline(limit, color=line.get_color(), linestyle="--", linewidth=1)
    left.set(xlabel="step", yscale="log", title="Training loss")
    right.set(xlabel="step", yscale="log", title="Preconditioned sharpness, and 38/lr (dashed)")
    right.set_ylim(500, 1e5)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path := output_path("edge_of_stability.png"), dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take a few steps on a few images")
    main(parser.parse_args().small)
