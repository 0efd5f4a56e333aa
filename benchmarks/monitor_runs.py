"""The training runs on which the monitor is measured, with their weights kept along the way."""

import copy
import functools

import torch

from benchmarks import survey_models
from examples import byte_gpt
from examples.real_data import english_text, output_path

RATES = {"byte_gpt": 6e-3, "llama": 2e-3, "mixtral": 2e-3}
EVERY = 50  # The monitor's default.


@functools.cache
def _text(name):
    if name == "byte_gpt":
        return byte_gpt.python_source()
    return torch.tensor(list(english_text().encode("ascii", "ignore")), dtype=torch.uint8)


def problem(name, tiny=False):
    """A new model, its loss, and batches that are independent draws from one population."""
    torch.manual_seed(0)
    if name == "byte_gpt":
        shape = (4, 8) if tiny else (32, 64)
        return survey_models.Problem(
            byte_gpt.ByteGPT(8 if tiny else 128),
            lambda i: byte_gpt.windows(_text(name), 1, *shape, seed=i)[0],
            lambda model, batch: byte_gpt.next_byte_loss(model(batch[0]), batch[1]),
        )

    def batch(i):
        shape = survey_models.BATCH, survey_models.LENGTH
        ((rows, _),) = byte_gpt.windows(_text(name), 1, *shape, seed=i)
        return {"input_ids": rows, "labels": rows}

    return survey_models.MODELS[name]()._replace(batch=batch)


def train_step(problem, optimizer, step):
    problem.loss(problem.model, problem.batch(step)).backward()
    optimizer.step()
    optimizer.zero_grad()


def cached(name, compute, keep=True):
    """The result of ``compute()``, which is kept in ``out/`` for the next run."""
    if not keep:
        return compute()
    path = output_path(f"monitor-{name}.pt")
    if not path.exists():
        torch.save(compute(), path)
    return torch.load(path, weights_only=False)


def checkpoints(name, steps, tiny=False):
    """The weights before every fiftieth step of AdamW at a constant rate."""

    def train():
        run, weights = problem(name, tiny), {}
        optimizer = torch.optim.AdamW(run.model.parameters(), RATES[name])
        for step in range(steps + 1):
            if step % EVERY == 0:
                weights[step] = copy.deepcopy(run.model.state_dict())
            train_step(run, optimizer, step)
        return weights

    return cached(f"{name}-{steps}-weights", train, keep=not tiny)
