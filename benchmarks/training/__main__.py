"""Seconds to the held-out loss that tuned AdamW reaches, for each optimizer at its own best rate.

Every run has a warm-up over its first tenth, a linear decay over its last half, and clipping at 1.
Muon leaves the same parameters to AdamW as SketchedShampoo does, and takes steps of the same size.

A run's loss does not depend on the load of the machine, so losses are found once and kept in
results.json: delete an optimizer's entries after changing it. The seconds of a step are timed anew.
"""

import argparse
import functools
import statistics
from typing import NamedTuple

import torch

from benchmarks.harness import describe_machine, print_table, timed
from benchmarks.training.optimizers import OPTIMIZERS, OURS, torch_muon
from benchmarks.training.problems import PROBLEMS
from benchmarks.training.runs import RESULTS, Results, Training
from benchmarks.training.search import RATE_FACTOR, best_rate, steps_to

# Past the first steps, at each of which SketchedShampoo refreshes its factors.
WARM_UP_STEPS = 10
# A multiple of its period of refreshes, and of SOAP's.
TIMED_STEPS = 20


class Plan(NamedTuple):
    """Where the searches start: a rate and a length for each optimizer. AdamW's sets the goal."""

    starts: dict
    seeds: int = 2


def _plan(adamw, others):
    return Plan({"AdamW": adamw} | dict.fromkeys(("Muon", "SOAP", OURS), others))


PLANS = {
    "gpt-128": _plan((0.006, 500), (0.012, 220)),
    "gpt-384": _plan((0.002, 300), (0.004, 120)),
    "llama": _plan((0.002, 300), (0.002, 160)),
    "vit": _plan((0.002, 300), (0.004, 300)),
    "cnn": _plan((0.004, 300), (0.004, 300)),
    "lora": _plan((0.002, 40), (0.002, 40)),
    "tiny": Plan(dict.fromkeys(("AdamW", "Muon", OURS), (0.1, 3)), seeds=1),
}


def tuned(results, problem, optimizer):
    """The best rate at the planned length."""
    rate, steps = PLANS[problem].starts[optimizer]

    def loss_at(rate, seed):
        return results.loss(problem, optimizer, rate, steps, seed)

    return best_rate(loss_at, rate, PLANS[problem].seeds)


def steps_needed(results, problem):
    """The goals of the seeds, and for each optimizer its rate and each seed's steps."""
    plan = PLANS[problem]
    rate, length = tuned(results, problem, "AdamW"), plan.starts["AdamW"][1]
    goals = [results.loss(problem, "AdamW", rate, length, seed) for seed in range(plan.seeds)]
    needed = {"AdamW": (rate, [length] * plan.seeds)}
    for name in [name for name in plan.starts if name != "AdamW"]:
        rate = tuned(results, problem, name)
        loss_after = functools.partial(results.loss, problem, name, rate)
        needed[name] = rate, steps_to(loss_after, goals, plan.starts[name][1])
    return goals, needed


def state_bytes(training):
    def size(value):
        if isinstance(value, dict | list):
            return sum(map(size, value.values() if isinstance(value, dict) else value))
        return value.nbytes if torch.is_tensor(value) else 0

    return sum(size(optimizer.state) for optimizer in training.optimizers)


def step_costs(problem, makers, steps):
    """The seconds of a forward and backward pass, and each optimizer's seconds and bytes of state.

    The optimizers take turns, each right after a backward pass, which has flushed its state from
    the cache as in real training.
    """
    trainings = {name: Training(PROBLEMS[problem], make, 1e-3) for name, make in makers.items()}
    batches = PROBLEMS[problem].batches(steps, 0)
    for training in trainings.values():
        training.backward(batches[0])
        for _ in range(WARM_UP_STEPS):
            training.update()
    passes, updates = [], dict.fromkeys(trainings, 0.0)
    for batch in batches:
        for name, training in trainings.items():
            passes.append(timed(lambda: training.backward(batch))[0])  # noqa: B023
            updates[name] += timed(training.update)[0] / steps
    sizes = {name: state_bytes(training) for name, training in trainings.items()}
    return statistics.median(passes), updates, sizes


def report(results, problem, timed_steps):
    goals, needed = steps_needed(results, problem)
    gradient, updates, sizes = step_costs(problem, {n: OPTIMIZERS[n] for n in needed}, timed_steps)

    def seconds(name):
        total = statistics.mean(needed[name][1]) * (gradient + updates[name])
        return total + (name == OURS) * early_refreshes

    # Each of its first steps is charged a second time, which is more than their refreshes cost.
    early_refreshes = WARM_UP_STEPS * updates[OURS]
    print(f"{problem}: to a loss of {goals}; a gradient takes {1e3 * gradient:.0f} ms\n")
    header = ["", "rate", "steps, by seed", "update, ms", "seconds", "ours is sooner by", "state"]
    rows = [
        [
            *(name, rate, ", ".join(f"{count:.0f}" for count in steps), 1e3 * updates[name]),
            *(seconds(name), seconds(name) / seconds(OURS), sizes[name] / sizes["AdamW"]),
        ]
        for name, (rate, steps) in needed.items()
    ]
    print_table(header, rows)


def report_robustness(results, problem, seeds):
    """Our steps to the first seed's goal at half and twice our best rate, and many short runs."""
    starts = PLANS[problem].starts
    best, steps, length = tuned(results, problem, OURS), starts[OURS][1], starts["AdamW"][1]
    goal = results.loss(problem, "AdamW", tuned(results, problem, "AdamW"), length)
    rows = []
    for rate in (best / RATE_FACTOR, best, best * RATE_FACTOR):
        (needed,) = steps_to(functools.partial(results.loss, problem, OURS, rate), [goal], steps)
        rows.append([problem, rate, needed, length / needed])
    print_table(["", "rate", "steps", "times fewer than tuned AdamW's"], rows)
    rate, steps = best * RATE_FACTOR, steps // 4
    short = [results.loss(problem, OURS, rate, steps, seed) for seed in range(seeds)]
    print(f"{steps} steps at {rate}, {seeds} seeds: {min(short)} to {max(short)}\n")


def report_costs(problem):
    gradient, updates, sizes = step_costs(problem, OPTIMIZERS, TIMED_STEPS)
    print(f"{problem}: a gradient takes {1e3 * gradient:.0f} ms\n")
    rows = [
        [name, 1e3 * update, 1e3 * (gradient + update), sizes[name] / sizes["AdamW"]]
        for name, update in updates.items()
    ]
    print_table(["", "update, ms", "whole step, ms", "state / AdamW's"], rows)


def report_bfloat16_muon(problem):
    _, updates, _ = step_costs(problem, {"float32": OPTIMIZERS["Muon"], "torch": torch_muon}, 2)
    ratio = updates["torch"] / updates["float32"]
    print(f"{problem}: an update of torch.optim.Muon takes {ratio:.3g} times the float32 one's\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[name for name in PLANS if name != "tiny"])
    parser.add_argument(
        "--losses-only", action="store_true", help="fill results.json; time nothing"
    )
    parser.add_argument("--costs-only", action="store_true", help="time steps; train nothing")
    parser.add_argument("--robustness", action="store_true", help="try other rates and ten seeds")
    parser.add_argument("--torch-muon", action="store_true", help="time torch's Muon (torch 2.9)")
    parser.add_argument("--tiny", action="store_true", help="only check that the script runs")
    arguments = parser.parse_args()
    describe_machine()
    results = Results(None if arguments.tiny else RESULTS)
    for problem in ["tiny"] if arguments.tiny else arguments.problems:
        if arguments.losses_only:
            print(problem, *steps_needed(results, problem))
        elif arguments.costs_only:
            report_costs(problem)
        elif arguments.robustness:
            report_robustness(results, problem, seeds=10)
        elif arguments.torch_muon:
            report_bfloat16_muon(problem)
        else:
            report(results, problem, 1 if arguments.tiny else TIMED_STEPS)


if __name__ == "__main__":
    main()
