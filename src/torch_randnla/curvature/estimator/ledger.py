"""Means and variances of trace samples, within a batch and over all batches.

A stratum is an example, or a whole batch where examples cannot be told apart. Strata are
uncorrelated, so their variances add. The columns are the parameters, then groups of them, and
last the total.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torch_randnla.curvature.estimator.sampler import Pieces

#: Sums of squares are kept in float64 on the CPU, which not every device has.
HOST = torch.zeros((), dtype=torch.float64, device="cpu")


def as_rows(pieces: Pieces, count: int, parameters: int) -> Tensor:
    """One draw as a matrix with a row for each stratum and a column for each parameter."""
    rows = HOST.new_zeros(parameters, count)
    if pieces:
        parts = [x if count > 1 else x.sum().view(1) for _, x in pieces]
        stacked = torch.stack([x.to(parts[0].device) for x in parts]).cpu().double()
        rows = rows.index_add(0, torch.tensor([k for k, _ in pieces], device="cpu"), stacked)
    return rows.T


class Tally:
    """The samples of one part of one batch. ``difficulty`` predicts the strata's variances."""

    def __init__(self, difficulty: Tensor, columns: int) -> None:
        self.difficulty = difficulty
        self.draws = 0
        self.counts = HOST.new_zeros(len(difficulty))
        self.sums = HOST.new_zeros(len(difficulty), columns)
        self.squares = torch.zeros_like(self.sums)
        self._noise: Noise | None = None

    def add(self, samples: Tensor, strata: Tensor | None = None) -> None:
        """Add draws × rows × columns, where row j is a sample of stratum ``strata[j]``."""
        if strata is None:
            strata = torch.arange(len(self.counts), device="cpu")
        self.draws, self._noise = self.draws + len(samples), None
        self.counts.index_add_(0, strata, HOST.new_full(strata.shape, len(samples)))
        self.sums = self.sums.index_add(0, strata, samples.sum(0))
        self.squares.index_add_(0, strata, samples.detach().square().sum(0))

    def means(self) -> Tensor:
        return self.sums / self.counts[:, None]

    def noise(self) -> "Noise":
        self._noise = self._noise or self._measure()
        return self._noise

    def _measure(self) -> "Noise":
        n, repeated = self.counts[:, None], self.counts > 1
        power = self.squares / n
        spread = (power - self.means().detach().square()).clamp_min(0) * n / (n - 1).clamp_min(1)
        spread, total = spread * repeated[:, None], spread[:, -1] * repeated
        freedom = (self.counts - 1).clamp_min(1)
        return Noise(
            measured=(spread / n).sum(0),
            lone=power[~repeated].sum(0),
            spread=spread.sum(0),
            power=power[repeated].sum(0),
            difficulty=float(self.difficulty[repeated].sum()),
            measured_error=float(((total / self.counts).square() / freedom).sum()),
            lone_error=float(power[~repeated, -1].square().sum()),
            spread_error=float((total.square() / freedom).sum()),
            repeats=float((self.counts - 1).sum()),
        )


@dataclass(frozen=True)
class Noise:
    """Sums over strata, from which the variance of their total follows.

    A stratum with one sample x is given the variance κx², with κ the ratio of variance to mean
    square among the strata that have several. With none of those, κ = 1 is an upper bound.

    Attributes:
        measured: The variances of the means of repeated strata.
        lone: The squares of the single samples.
        spread, power, difficulty: The variance of one sample, its mean square and its predicted
            variance, for repeated strata.
        measured_error, lone_error, spread_error: Half the variances of the totals of those sums,
            for Satterthwaite's degrees of freedom.
        repeats: The samples beyond the first of each stratum.
    """

    measured: Tensor = HOST
    lone: Tensor = HOST
    spread: Tensor = HOST
    power: Tensor = HOST
    difficulty: float = 0.0
    measured_error: float = 0.0
    lone_error: float = 0.0
    spread_error: float = 0.0
    repeats: float = 0.0

    def __add__(self, other: "Noise") -> "Noise":
        return Noise(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def scaled(self, weight: float) -> "Noise":
        powers = (2, 2, 2, 2, 2, 4, 4, 4, 0)
        pairs = zip(fields(self), powers, strict=True)
        return Noise(*(getattr(self, f.name) * weight**power for f, power in pairs))

    def _borrowed(self) -> Tensor:
        return self.lone * torch.where(self.power > 0, self.spread / self.power, 1.0)

    def variance(self) -> Tensor:
        return self.measured + self._borrowed()

    def total(self) -> float:
        return _last(self.variance())

    def freedom(self) -> float:
        """The degrees of freedom behind κ."""
        return _last(self.spread) ** 2 / self.spread_error if self.spread_error else math.inf

    def error(self) -> float:
        if not self.repeats:
            return self.lone_error
        return self.measured_error + _last(self._borrowed()) ** 2 / self.freedom()


def _last(x: Tensor) -> float:
    return float(x.reshape(-1)[-1])


@dataclass(frozen=True)
class TraceSums:
    """A finished estimate of every column."""

    value: Tensor
    variance: Tensor
    error: float
    data_variance: float | None
    probes: float
    examples: int
    #: The total's Gauss-Newton part and its variance, if that was probed apart.
    gauss_newton: Tensor | None

    def allowed(self, rtol: float, atol: float) -> float:
        """The variance of the total that these tolerances allow."""
        return max(atol, rtol * abs(float(self.value[-1].detach()))) ** 2

    def blend(self, other: "TraceSums", share: float) -> "TraceSums":
        """The weighted mean with an independent estimate of the same."""
        keep, part = 1 - share, None
        if self.gauss_newton is not None and other.gauss_newton is not None:
            part = HOST.new_tensor([keep, keep**2]) * self.gauss_newton
            part += HOST.new_tensor([share, share**2]) * other.gauss_newton
        return replace(
            self,
            value=keep * self.value + share * other.value,
            variance=keep**2 * self.variance + share**2 * other.variance,
            error=keep**4 * self.error + share**4 * other.error,
            probes=self.probes + other.probes,
            gauss_newton=part,
        )


class Ledger:
    """The running totals of one pass over the data."""

    def __init__(self, columns: int) -> None:
        self.value = HOST.new_zeros(columns)
        self.noise: dict[tuple[str, bool], Noise] = {}
        self.weight = self.deviations = self.gauss_newton = 0.0
        self.batches = self.draws = self.examples = 0
        self.capped = False
        self.paths: dict[int, bool] = {}
        # Over the units of data with trace y and size m: the sums of 1, y and m times each other.
        self.moments = HOST.new_zeros(3, 3)

    def pooled(self, name: str, tally: Tally) -> Noise:
        return self.noise.get((name, len(tally.counts) > 1), Noise())

    def variance(self) -> float:
        return sum(noise.total() for noise in self.noise.values())

    def record(self, tallies: dict[str, Tally], exact: Tensor, weight: float, size: float) -> None:
        self.value = self.value + weight * exact
        self.weight += weight
        self.batches += 1
        self.draws += sum(tally.draws for tally in tallies.values())
        units = min((len(tally.counts) for tally in tallies.values()), default=1)
        traces = HOST.new_zeros(units)
        for name, tally in tallies.items():
            means = weight * tally.means()
            self.value = self.value + means.sum(0)
            if name == "gauss_newton":
                self.gauss_newton += float(means[:, -1].detach().sum())
            traces += means[:, -1].detach().sum_to_size(units)
            pooled = self.pooled(name, tally) + tally.noise().scaled(weight)
            self.noise[name, len(tally.counts) > 1] = pooled
        ones = torch.ones_like(traces)
        columns = torch.stack((ones, traces, ones * size / units))
        self.moments += columns @ columns.T

    def note_paths(self, paths: dict[int, bool]) -> None:
        self.paths.update({k: fast and self.paths.get(k, True) for k, fast in paths.items()})

    @staticmethod
    def joined(ledgers: Sequence["Ledger"]) -> "Ledger":
        """The totals of all ranks."""
        whole = Ledger(len(ledgers[0].value))
        for ledger in ledgers:
            for name in (
                "value",
                "weight",
                "batches",
                "draws",
                "moments",
                "examples",
                "gauss_newton",
            ):
                setattr(whole, name, getattr(whole, name) + getattr(ledger, name))
            for key, noise in ledger.noise.items():
                whole.noise[key] = whole.noise.get(key, Noise()) + noise
            whole.capped |= ledger.capped
            whole.note_paths(ledger.paths)
        return whole

    def summary(self, scale: float) -> TraceSums:
        variance = sum((n.variance() for n in self.noise.values()), torch.zeros_like(self.value))
        (units, y, m), (_, yy, ym), (_, _, mm) = self.moments.tolist()
        data_variance = None
        if units > 1:
            scatter = (yy - 2 * ym * y / m + mm * (y / m) ** 2) * units / (units - 1)
            data_variance = max(scatter - _last(variance), 0.0) * scale**2
        noises = [n.total() for (name, _), n in self.noise.items() if name == "gauss_newton"]
        part = HOST.new_tensor([self.gauss_newton * scale, sum(noises) * scale**2])
        return TraceSums(
            self.value * scale,
            variance * scale**2,
            sum(noise.error() for noise in self.noise.values()) * scale**4,
            data_variance,
            self.draws / self.batches,
            self.examples,
            part if noises else None,
        )
