import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from torch_randnla.curvature.monitor.level_filter import LevelFilter

STEPS = np.arange(40)


def filtered(truth, noise):
    """Levels and standard errors of 300 series, each a mean of 16 skewed examples a step."""
    draws = np.random.default_rng(0).gamma(2, size=(len(truth), 300, 16))
    examples = truth[:, None, None] * (1 + noise * 4 * (draws - 2) / 2**0.5)
    observations = zip(examples.mean(2), examples.var(2, ddof=1) / 16, strict=True)
    state = LevelFilter(*next(observations))
    found = [(state.level, state.variance)]
    for observation in observations:
        state.update(*observation)
        found.append((state.level, state.variance))
    levels, variances = np.array(found).transpose(1, 0, 2)
    return levels / truth[:, None], np.sqrt(variances) / np.abs(truth[:, None])


def rms(x):
    return np.sqrt(np.mean(x**2))


@pytest.mark.parametrize(
    ("truth", "gain"), [(0 * STEPS - 5.0, 2.2), (1e-6 * 1.02**STEPS, 1.8), (1e9 * 0.96**STEPS, 1.6)]
)
def test_pooling_cuts_the_error_and_its_band_is_honest(truth, gain):
    levels, errors = (x[20:] for x in filtered(truth, 0.2))
    assert rms(levels - 1) < 0.2 / gain
    assert np.mean(np.abs(levels - 1) < 2 * errors) > 0.9
    assert rms(errors) < 1.5 * rms(levels - 1)


def test_a_steady_level_has_no_bias_from_skewed_noise():
    assert abs(filtered(1.0 + 0 * STEPS, 0.2)[0][20:].mean() - 1) < 0.02


@pytest.mark.parametrize("factor", [1e-9, 1e-3, 0.02, 0.1, 0.5, 2, 10, 1e9, -1])
def test_a_jump_is_followed_within_three_measurements(factor):
    levels, errors = filtered(np.where(STEPS < 25, 1.0, factor), 0.12)
    assert rms(levels[27] - 1) < 0.13
    assert np.mean(np.abs(levels[27:] - 1) < 2 * errors[27:]) > 0.9


def test_a_spike_shows_at_its_height_and_is_then_forgotten():
    levels, _ = filtered(np.where(STEPS == 25, 5.0, 1.0), 0.12)
    assert np.median(levels[25:29], axis=1) == pytest.approx(1, abs=0.1)


def test_exact_observations_are_left_as_they_are():
    state = LevelFilter(np.zeros(2), np.zeros(2))
    for value in (0.0, 1.0, 1.001, -7.0):
        state.update(np.array([0.0, value]), np.zeros(2))
        assert state.level == pytest.approx([0.0, value])
        assert state.variance == pytest.approx(0.0)


def test_the_smoothed_trace_is_the_populations_in_total_and_by_module():
    model = nn.Sequential(nn.Linear(4, 1, bias=False), nn.Linear(1, 1, bias=False))
    first, second = (float(p.detach().square().sum()) for p in model.parameters())
    # For standard normal inputs and squared error.
    truth = {"0": 2 * second * 4, "1": 2 * first}
    monitors = [rla.TraceMonitor(model, nn.MSELoss(), every=1, seed=seed) for seed in range(6)]
    for monitor in monitors * 30:
        monitor.step((torch.randn(16, 4), torch.zeros(16, 1)))
    for name, value in truth.items():
        raw, smooth = (
            [getattr(m, kind)[step].by_module()[name] for m in monitors for step in range(10, 30)]
            for kind in ("history", "smoothed")
        )
        raw_error, error = (rms(np.array([float(e) - value for e in x])) for x in (raw, smooth))
        assert error < raw_error / 1.6
        assert sum(e.interval()[0] <= value <= e.interval()[1] for e in smooth) >= 0.9 * 120
    last = monitor.smoothed[29]
    assert sum(map(float, last.by_module().values())) == pytest.approx(float(last))
    assert abs(float(last) - sum(truth.values())) < 3 * last.stderr < 0.45 * float(last)


def test_fixed_data_keeps_its_sampling_error_and_a_late_measurement_is_sorted_in():
    data = torch.randn(8, 4), torch.zeros(8, 1)
    monitor = rla.TraceMonitor(nn.Linear(4, 1), F.mse_loss, data=data)
    for step in (0, 30, 10, 20, 20):
        estimate = monitor.measure(None, step)
    assert list(monitor.smoothed) == [0, 10, 20, 30]
    assert float(monitor.smoothed[30].stderr) == pytest.approx(float(estimate.data_stderr))
