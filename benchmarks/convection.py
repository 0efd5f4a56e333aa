"""The error of a physics-informed network for the convection equation, in equal time."""

import argparse
import sys
from pathlib import Path

import torch

import torch_randnla as rla
from benchmarks.curves import draw, record, seconds_to
from benchmarks.harness import describe_machine, parse, print_table

GOAL = 1.9e-3
_ADAM_STEPS = 50
TINY = {"width": 4, "interior": 20, "edge": 5}


def new_problem(**options):
    sys.path.append(str(Path(__file__).parents[1] / "examples"))
    from physics_informed import Convection

    return Convection(**options)


def loss_of(problem):
    return sum(part.square().sum() for part in problem.residuals()) / 2


def measures(problem):
    """A function that gives the error and notes the loss, and the list of those losses."""
    losses = []

    def measure():
        losses.append(loss_of(problem).item())
        return problem.error()

    return measure, losses


def levenberg_marquardt(problem, measure, seconds):
    optimizer = rla.optim.LevenbergMarquardt(problem.net.parameters())
    return record(lambda: [optimizer.step(problem.residuals) for _ in range(5)], measure, seconds)


def adam_then_lbfgs(problem, measure, seconds, lr, share):
    """As in Rathore et al. (2024): L-BFGS keeps 100 pairs and has a strong Wolfe line search."""

    def closure():
        problem.net.zero_grad()
        loss = loss_of(problem)
        loss.backward(inputs=params)
        return loss

    params = list(problem.net.parameters())
    adam = torch.optim.Adam(params, lr, fused=True)
    lbfgs = torch.optim.LBFGS(
        params, max_iter=50, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )
    first = record(
        lambda: [adam.step(closure) for _ in range(_ADAM_STEPS)], measure, share * seconds
    )
    spent = first[-1][0]
    second = record(lambda: lbfgs.step(closure), measure, seconds - spent)
    return first + [(spent + t, error) for t, error in second]


def main(seconds, seed, rates, share, tiny):
    describe_machine()
    contenders = {"LevenbergMarquardt": levenberg_marquardt}
    for lr in rates:
        contenders[f"Adam {lr:g}, then L-BFGS"] = lambda *a, lr=lr: adam_then_lbfgs(*a, lr, share)
    errors, losses = {}, {}
    for name, train in contenders.items():
        problem = new_problem(seed=seed, **(TINY if tiny else {}))
        measure, values = measures(problem)
        errors[name] = train(problem, measure, seconds)
        losses[name] = [(t, loss) for (t, _), loss in zip(errors[name], values, strict=True)]
    ours = errors["LevenbergMarquardt"][-1][1]
    rows = [
        [name, *curve[-1], curve[-1][1] / ours, losses[name][-1][1], seconds_to(curve, GOAL)]
        for name, curve in errors.items()
    ]
    print_table(["optimizer", "seconds", "error", "over ours", "loss", "seconds to 1.9e-3"], rows)
    draw("optim_convection", {"loss": losses, "relative L2 error": errors})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rates", type=float, nargs="*", default=[1e-3], help="those of Adam")
    parser.add_argument("--share", type=float, default=0.25, help="Adam's share of the time")
    main(**vars(parse(parser, seconds=0.01)))
