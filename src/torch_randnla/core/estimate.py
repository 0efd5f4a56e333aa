"""The result of every estimator: a value with its error bar."""

import math
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.random import Seed, Stream


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A randomized estimate.

    Attributes:
        value: The estimate.
        stderr: Its standard error, of the same shape; zero for an exact answer.
        matvecs: The number of products with the matrix that it took.
        converged: False if a tolerance was asked for and missed. Default: True.
        dof: The degrees of freedom of ``stderr``, which set the width of `interval`.
            Default: infinite.
        samples: The single-probe estimates behind ``value``, where they are kept. Default: none.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> estimate = rla.Estimate(torch.tensor(10.0), torch.tensor(0.5), matvecs=30)
        >>> float(estimate), [round(float(end), 2) for end in estimate.interval()]
        (10.0, [9.02, 10.98])
    """

    value: Tensor
    stderr: Tensor
    matvecs: int
    converged: bool = True
    dof: float = field(default=math.inf, kw_only=True)
    samples: Tensor | None = field(default=None, kw_only=True)

    def interval(
        self,
        level: float = 0.95,
        *,
        method: Literal["student", "bootstrap"] = "student",
        resamples: int = 2000,
        seed: Seed = 0,
    ) -> tuple[Tensor, Tensor]:
        """A confidence interval, as ``(low, high)``.

        Args:
            level: The probability that it holds the true value. Default: 0.95.
            method: ``"student"``, the default, is symmetric about the value. ``"bootstrap"``
                resamples ``samples`` and follows their skew; it needs a real scalar estimate.
            resamples: The number of bootstrap draws. Default: 2000.
            seed: Their seed. Default: 0.

        For a complex value, the two ends are opposite corners of a square.
        """
        from scipy.special import ndtri, stdtrit

        level = check_real("level", level, 0, 1, strict=True)
        check_choice("method", method, ("student", "bootstrap"))
        value, tail = self.value.detach(), (1 + level) / 2
        half = float(stdtrit(max(self.dof, 1.0), tail)) * self.stderr
        low, high = -1.0, 1.0
        if method == "bootstrap" and bool(half.any()):
            errors = self._resampled_errors(check_int("resamples", resamples, 100), seed)
            # Only the shape comes from the resamples. Their spread is too small for a few
            # samples, and knows nothing of correlated samples or of a quadrature's bias.
            if errors is not None:
                quantiles = errors.quantile(errors.new_tensor([1 - tail, tail]))
                low, high = (quantiles / float(ndtri(tail))).tolist()
        if value.is_complex():
            half = half * (1 + 1j)
        return value + low * half, value + high * half

    def _resampled_errors(self, resamples: int, seed: Seed) -> Tensor | None:
        """Errors of resampled means, at unit variance; None if all the samples are equal."""
        if self.samples is None or self.samples.ndim != 1 or self.samples.is_complex():
            raise ValueError(
                'method="bootstrap" needs the samples of a real scalar estimate, which this '
                'result does not have. Use method="student".'
            )
        deviations = self.samples.detach().cpu().double()
        deviations = deviations - deviations.mean()
        count, spread = len(deviations), deviations.square().mean().sqrt()
        if spread == 0:
            return None
        picks = Stream(seed).integers(count, (resamples, count), deviations.device)
        return deviations[picks].mean(dim=1) * count**0.5 / spread

    def __float__(self) -> float:
        value = self.value.detach()
        if not value.is_complex():
            return float(value)
        # A Hermitian matrix that was not declared so leaves rounding in the imaginary part.
        rounding = torch.finfo(value.dtype).eps ** 0.5 * (value.abs() + self.stderr)
        if value.imag.abs() > rounding:
            raise TypeError(f"{self} is complex. Use complex() or .value.")
        return float(value.real)

    def __complex__(self) -> complex:
        return complex(self.value.detach())

    def __format__(self, spec: str) -> str:
        """A number's format, as in ``f"{estimate:.3f}"``, applies to the value."""
        if not spec:
            return str(self)
        if self.value.numel() != 1:
            raise TypeError(f"{self} is not one number. Format the entries of its .value.")
        return format(self.value.item(), spec)

    def __repr__(self) -> str:
        if self.value.numel() == 1:
            shown = f"{self.value.item():.6g} ± {self.stderr.item():.2g}"
        else:
            shown = f"shape={tuple(self.value.shape)}"
        missed = "" if self.converged else ", converged=False"
        return f"{type(self).__name__}({shown}, matvecs={self.matvecs}{missed})"
