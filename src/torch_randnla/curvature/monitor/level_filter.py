"""The level of noisy series that drift at unknown speeds and sometimes jump.

It is an interacting multiple-model filter (Blom and Bar-Shalom, 1988). Each model is a Kalman
filter for a level with a fading slope, under one guess at the drift and one at how far the stated
noise can be trusted. One more model starts afresh at the newest observation. They are weighted by
how well they have predicted. All arrays have a row for each model and a column for each series.
"""

import numpy as np

#: The level's standard deviation from one observation to the next, as a share of the level.
_DRIFTS = {0.003: 0.1, 0.015: 0.3, 0.04: 0.35, 0.12: 0.2, 0.35: 0.05}
#: Factors of the stated variance. Both tables give each guess with its prior probability.
_DISTRUST = {0.3: 0.08, 1.0: 0.8, 3.0: 0.09, 10.0: 0.03}
_SLOPE_DRIFT, _SLOPE_FADE = 0.2, 0.9  # A slope's share of the drift, and what a step leaves of it.
_SWITCH = 0.05  # A guess holds for about twenty observations.
_JUMP = 0.01  # With this prior, a lone observation four standard errors off is followed.
_ANY_MAGNITUDE = 0.1  # About √(2π) over the natural logarithm of ten decades.
_CERTAIN = 0.98  # Beyond this probability of a jump, the past is dropped altogether.
_NOISE_WEIGHT = 0.25  # The newest stated variance's part in the pooled one.
_CHANCE = 2.0  # A stated variance is often off by this factor.
_TINY = 1e-150  # Keeps a series of exact zeros from dividing by zero.

_DRIFT, _FACTOR = (x.reshape(-1, 1) for x in np.meshgrid([*_DRIFTS], [*_DISTRUST]))
_PRIOR = np.outer([*_DISTRUST.values()], [*_DRIFTS.values()]).reshape(-1, 1)


class LevelFilter:
    """Follows many series at once.

    Attributes:
        level, variance: Each series' present level, and the variance of its error.
    """

    def __init__(self, values: np.ndarray, variances: np.ndarray) -> None:
        self.level, self.variance, self._noise = values, variances, variances
        # The level, the slope, and the three entries of their covariance.
        self._states = np.repeat(self._fresh(values, variances)[:, None], len(_PRIOR), axis=1)
        self._weights = np.repeat(_PRIOR, len(values), axis=1)
        self._mixture = self._fresh(values, variances)

    @staticmethod
    def _fresh(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        zeros = np.zeros_like(values)
        return np.stack((values, zeros, variances, zeros, zeros))

    def _mixed(self) -> tuple[np.ndarray, np.ndarray]:
        """The models' states and weights once some weight has passed between them."""
        staying = (1 - _SWITCH) * self._weights
        arriving = _PRIOR * (1 - staying.sum(0))
        weights = staying + arriving
        return _blend(self._states, self._mixture[:, None], arriving / weights), weights

    def _noise_without_jump(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """The variance of the observations, if the level is about where it was.

        An observation's own variance rises with its value, so that weighting by it would bias the
        level downward. It counts only beyond that rise, as when one example dominates a batch.
        """
        growth = (values**2 + variances) / (self.level**2 + self._noise + _TINY)
        usual = np.minimum(variances, _CHANCE * self._noise)
        pooled = self._noise + _NOISE_WEIGHT * (usual - self._noise)
        # A value and a variance that have both collapsed are not explained by the old noise.
        pooled = np.minimum(pooled, np.maximum(_CHANCE * variances, _CHANCE * growth * pooled))
        return pooled + np.maximum(variances - _CHANCE * self._noise * np.maximum(growth, 1), 0)

    def _jump_density(
        self, values: np.ndarray, variances: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """√(2π) times the density of a new level, which is a Cauchy step away or of any size."""
        width = scale + variances + _TINY
        nearby = np.sqrt(2 / np.pi * width) / (width + (values - self.level) ** 2)
        return nearby + _ANY_MAGNITUDE / np.sqrt(values**2 + variances + _TINY)

    def update(self, values: np.ndarray, variances: np.ndarray, gap: float = 1.0) -> None:
        """Take in observations that come ``gap`` usual intervals after the last."""
        (level, slope, ll, ls, ss), weights = self._mixed()
        scale = np.maximum(self.level**2, self._noise)
        drift, fade = _DRIFT**2 * (scale * gap), _SLOPE_FADE**gap
        reach = (1 - fade) / (1 - _SLOPE_FADE)
        ss = ss + _SLOPE_DRIFT**2 * drift
        level, ll = level + reach * slope, ll + reach * (2 * ls + reach * ss) + drift
        slope, ls, ss = fade * slope, fade * (ls + reach * ss), fade**2 * ss

        noise = _FACTOR * self._noise_without_jump(values, variances)
        error, spread = values - level, ll + noise + _TINY
        gain, turn = ll / spread, ls / spread
        self._states = np.stack(
            (level + gain * error, slope + turn * error, gain * noise, turn * noise, ss - turn * ls)
        )
        fits = np.log(weights * (1 - _JUMP)) - (error**2 / spread + np.log(spread)) / 2
        weights = np.vstack((fits, np.log(_JUMP * self._jump_density(values, variances, scale))))
        weights = np.exp(weights - weights.max(0))
        weights /= weights.sum(0)
        # After a fall by orders of magnitude, any weight on the old level would swamp the new.
        certain = weights[-1] > _CERTAIN
        weights[:-1, certain], weights[-1, certain] = 0.0, 1.0
        self._weights, jumped = weights[:-1], weights[-1]

        states = np.concatenate((self._states, self._fresh(values, variances)[:, None]), axis=1)
        self._mixture = _collapse(states, weights)
        self.level, self.variance = self._mixture[0], self._mixture[2]
        newest = np.maximum(jumped, _NOISE_WEIGHT)
        self._noise = (1 - newest) * self._noise + newest * variances


def _blend(a: np.ndarray, b: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The moments of a mixture of two states, in which b has this share."""
    change = b - a
    mixed, between = (1 - share) * a + share * b, share * (1 - share)
    mixed[2:] += between * change[[0, 0, 1]] * change[[0, 1, 1]]
    return mixed


def _collapse(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The moments of the mixture of all the models."""
    mixed = (states * weights).sum(1)
    apart = states[:2] - mixed[:2, None]
    mixed[2:] += (weights * apart[[0, 0, 1]] * apart[[0, 1, 1]]).sum(1)
    return mixed
