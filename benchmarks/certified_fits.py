"""How many of NIST's 54 certified nonlinear fits come out right, and how many only claim to.

The 27 problems, each with two starts, are the nonlinear regressions of the Statistical Reference
Datasets of the US National Institute of Standards and Technology, which are in the public domain.
"""

import argparse
import json
import warnings
from dataclasses import dataclass
from math import pi
from pathlib import Path

import torch
from torch import atan, cos, exp, sin

import torch_randnla as rla
from benchmarks.harness import print_table

PROBLEMS = json.loads((Path(__file__).parent / "data/nist_strd.json").read_text())["problems"]


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _ultrasound(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _two_peaks(b, x):
    return b[0] * exp(-b[1] * x) + sum(
        b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5)
    )


def _three_decays(b, x):
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def _rational(b, x):
    powers = x[:, None] ** torch.arange(terms := len(b) // 2 + 1)
    return powers @ b[:terms] / (1 + powers[:, 1:] @ b[terms:])


def _three_cycles(b, x):
    cycles = ((12, b[1], b[2]), b[3:6], b[6:])
    return b[0] + sum(c * cos(2 * pi * x / T) + s * sin(2 * pi * x / T) for T, c, s in cycles)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "ENSO": _three_cycles,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / pi,
    **dict.fromkeys(("BoxBOD", "Misra1a"), _saturation),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), _ultrasound),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _two_peaks),
    **dict.fromkeys(("Hahn1", "Kirby2", "Thurber"), _rational),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _three_decays),
}


def residuals_of(name, dtype):
    """The residuals as a function of the parameters, and the values that they are to fit."""
    x, y = (torch.tensor(PROBLEMS[name][key], dtype=torch.float64) for key in "xy")
    x, y = x.to(dtype), (y.log() if name == "Nelson" else y).to(dtype)
    return lambda b: MODELS[name](b, *x) - y, y


def is_right(name, b):
    """Whether the sum of squares, taken in float64, is the certified one.

    It may be above that by 1e-6 of it in float64 and 1e-3 in float32, and by as much as errors of
    four units in the last place of the data add.
    """
    residuals, y = residuals_of(name, torch.float64)
    rounding = float((4 * torch.finfo(b.dtype).eps * y).square().sum())
    most = PROBLEMS[name]["squares"] * (1 + (1e-6 if b.dtype == torch.float64 else 1e-3))
    return float(residuals(b.double()).square().sum()) <= most + rounding


@dataclass
class Fit:
    b: torch.Tensor
    steps: int
    converged: bool
    warned: bool


def fit(name, start, dtype, optimizer="LevenbergMarquardt", steps=300, units=1.0):
    """Step until the optimizer has converged or warns. Its parameters are b over ``units``."""
    residuals, _ = residuals_of(name, dtype)
    w = (torch.tensor(PROBLEMS[name]["starts"][start], dtype=dtype) / units).requires_grad_()
    solver, taken = getattr(rla.optim, optimizer)([w], seed=0), 0

    def closure():
        e = residuals(w * units)
        return e if optimizer == "LevenbergMarquardt" else e.square().sum() / 2

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while taken < steps and not solver.converged and not caught:
            solver.step(closure)
            taken += 1
    return Fit(w.detach() * units, taken, solver.converged, bool(caught))


def main(optimizers, steps, tiny):
    rows, names = [], ["Misra1b"] if tiny else list(PROBLEMS)
    for optimizer in optimizers:
        for dtype in (torch.float32, torch.float64):
            right = false = total = 0
            for name in names:
                for start in (0, 1):
                    result = fit(name, start, dtype, optimizer, steps)
                    good = is_right(name, result.b)
                    right, total = right + good, total + result.steps
                    false += result.converged and not good
                    if not (good and result.converged):
                        ending = (
                            "converged"
                            if result.converged
                            else "stalled"
                            if result.warned
                            else "cut off"
                        )
                        print(f"{optimizer}, {dtype}, {name} {start + 1}: right={good}, {ending}")
            rows.append([optimizer, dtype, right, false, total])
    print_table(
        ["optimizer", "dtype", f"right of {2 * len(names)}", "falsely converged", "steps in all"],
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimizers", nargs="*", default=["LevenbergMarquardt"])
    parser.add_argument("--steps", type=int, default=300, help="the most for one fit")
    parser.add_argument("--tiny", action="store_true", help="one problem only")
    main(**vars(parser.parse_args()))
