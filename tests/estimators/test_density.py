import math

import numpy as np
import pytest
import torch

import torch_randnla as rla
from tests.estimators.matrices import DTYPES, dense_function, randn, recording, with_spectrum
from torch_randnla.krylov import products

METHODS = ["lanczos", "kpm"]
# Two bands and an outlier.
VALUES = torch.cat((torch.linspace(-2, -1, 100), torch.linspace(0, 1, 199), torch.tensor([3.0])))
VALUES = VALUES.double()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
def test_density_counts_and_transform(method, dtype):
    density = rla.spectral_density(with_spectrum(VALUES, dtype), 20, 50, seed=0, method=method)
    assert density.nodes.dtype == density.weights.dtype == dtype.to_real()
    assert (density.weights >= 0).all() and float(density.weights.sum()) == pytest.approx(1)
    grid = torch.linspace(-4, 5, 901)
    assert float(torch.trapezoid(density(grid), grid)) == pytest.approx(1, rel=1e-3)
    blurred = torch.exp(-0.5 * ((grid[:, None] - VALUES) / 0.3) ** 2).mean(dim=1) / 0.3
    curve = density.evaluate(grid, bandwidth=0.3)
    assert ((curve.value - blurred / math.tau**0.5).abs() < 4 * curve.stderr + 0.01).all()
    for low, high in ((-math.inf, -0.5), (2, 4), (0.25, 0.5), (-math.inf, math.inf)):
        count, truth = density.count(low, high), ((low <= VALUES) & (high >= VALUES)).sum()
        assert abs(count.value - truth) <= 3 * count.stderr + 1e-3
        assert count.stderr < 10
    assert density.count(2, 4).stderr < 0.5
    z = torch.tensor([0.5 + 0.2j, -1.5 + 1j, 1e6j])
    m = density.stieltjes(z)
    assert ((m.value - (1 / (VALUES - z[:, None])).mean(dim=1)).abs() < 4 * m.stderr + 1e-12).all()
    assert (m.value.imag > 0).all() and complex(z[2] * m.value[2]) == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_count_is_honest_beside_a_spike_and_at_an_edge(method):
    values = torch.cat(
        (torch.zeros(2000), torch.linspace(-1, 0.5, 1000), torch.linspace(2, 3, 1000))
    )
    A = rla.as_operator(lambda X: values[:, None] * X, (4000, 4000), hermitian=True)
    density = rla.spectral_density(A, 3, 25, seed=0, method=method)
    for end in (-0.5, -0.03, -1e-3, 1e-3, 0.1, 0.5, 2, 2.5):
        low, high = density.count(high=end).interval()
        assert low <= (values <= end).sum() <= high


def test_kpm_matches_the_damped_series_in_closed_form():
    values, M = torch.tensor([-0.5, 0.1, 0.7] * 5, dtype=torch.float64), 41
    density = rla.spectral_density(values.diag(), 1, 20, method="kpm", bounds=(-1, 1))
    j, phi = torch.arange(M, dtype=torch.float64), math.pi / (M + 1)
    g = ((M - j + 1) * (j * phi).cos() + (j * phi).sin() / math.tan(phi)) / (M + 1)
    moments = (j[:, None] * density.nodes.acos()).cos() @ density.weights
    torch.testing.assert_close(moments, g * (j[:, None] * values.acos()).cos().mean(dim=1))
    assert density.matvecs == 20 + 3


@pytest.mark.parametrize("options", [{}, {"reorthogonalize": True}, {"method": "kpm"}])
def test_probes_in_several_blocks(options, monkeypatch):
    monkeypatch.setattr(products, "_BLOCK_BYTES", 3 * 300 * 8)
    A, blocks = recording(with_spectrum(VALUES), hermitian=True)
    count = rla.spectral_density(A, 8, 30, seed=0, **options).count(high=-0.5)
    assert max(X.shape[1] for X in blocks) == 3 and len(count.samples) == 8
    assert abs(count.value - 100) < 3 * count.stderr < 20


def test_memory_does_not_grow_with_the_steps():
    import gc

    diagonal, alive = torch.linspace(0, 1, 5003)[:, None], []

    def multiply(X):
        alive.append(None)
        if len(alive) == 40:
            tensors = (x for x in gc.get_objects() if type(x) is torch.Tensor and 5003 in x.shape)
            sizes = {x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in tensors}
            alive[0] = sum(sizes.values())
        return diagonal * X

    rla.spectral_density(rla.as_operator(multiply, (5003, 5003), hermitian=True), 2, 40)
    assert alive[0] < 2 * 5 * 5003 * 4


def test_small_and_degenerate_matrices():
    exact = rla.spectral_density(with_spectrum([1, 2, 2, 5]))
    assert exact.nodes.tolist() == pytest.approx([1, 2, 2, 5])
    assert (float(exact.count(2, 5)), float(exact.count(2, 5).stderr)) == (3, 0)
    assert float(exact.stieltjes(0.0)) == pytest.approx((1 + 1 + 0.2) / 4)
    for scale in (0, 3):
        density = rla.spectral_density(scale * torch.eye(300), seed=0)
        assert float(density.count(scale, scale)) == 300 and density.matvecs == 13
        assert density([scale]).isfinite().all()
    assert rla.spectral_density(with_spectrum(VALUES), 1, 10).count(0, 1).stderr == math.inf


def test_a_wishart_matrix_follows_marchenko_pastur_in_the_plot():
    X = randn(400, 800)
    density = rla.spectral_density(X @ X.T / 800, 30, 40, seed=0)
    assert float(density.stieltjes(-1.0)) == pytest.approx(0.56155, rel=0.01)
    ax = density.plot(marchenko_pastur=0.5, label="Wishart")
    assert ax.get_yscale() == "log" and len(ax.collections) == 1
    (x, y), (law_x, law_y) = (line.get_data() for line in ax.lines)
    assert np.trapezoid(law_y, law_x) == pytest.approx(1, rel=1e-3)
    inside = (law_x > 0.4) & (law_x < 2.5)
    np.testing.assert_allclose(np.interp(law_x, x, y)[inside], law_y[inside], rtol=0.2)
    assert density.plot(ax, log=False) is ax and ax.get_yscale() == "linear"


@pytest.mark.parametrize(("sign", "scale"), [(1, "log"), (-1, "symlog")])
def test_a_logarithmic_eigenvalue_axis_keeps_each_decades_mass(sign, scale):
    values = torch.tensor([1e-3] * 50 + [sign * 0.1] * 30 + [100.0] * 20, dtype=torch.float64)
    ax = rla.spectral_density(torch.diag(values), 4, 4, seed=0).plot(log_eigenvalues=True)
    assert ax.get_xscale() == scale
    x, y = ax.lines[0].get_data()
    assert ax.get_xlim()[0] <= x[0] and x[-1] <= ax.get_xlim()[1]
    for value, share in ((sign * 0.1, 0.3), (100.0, 0.2)):
        near = (x / value > 1 / 3) & (x / value < 3)
        assert abs(np.trapezoid(y[near], np.log10(abs(x[near])))) == pytest.approx(share, rel=0.01)


def test_errors_name_the_cause():
    density = rla.spectral_density(torch.eye(3))
    for call, message in [
        (lambda: rla.spectral_density(randn(9, 9)), "Hermitian"),
        (lambda: rla.spectral_density(torch.empty(0, 0)), "empty"),
        (lambda: rla.spectral_density(torch.eye(3), 0), "probes"),
        (lambda: density.count(2, 1), "low must not exceed"),
        (lambda: density([math.nan]), "grid"),
        (lambda: density.stieltjes(1.0), "off the eigenvalues"),
        (lambda: density.plot(marchenko_pastur=-1), "ratio"),
        (lambda: rla.spectral_projector(torch.eye(3), 0, 2, points=5), "even"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("dtype", DTYPES[:3])
@pytest.mark.parametrize(("low", "high"), [(2, 4), (-math.inf, -0.5), (-0.5, 2), (5, math.inf)])
def test_projector(low, high, dtype):
    A, V = with_spectrum(VALUES[2::3], dtype), randn(100, 2, dtype=dtype)
    expected = dense_function(A, lambda x: ((low < x) & (x < high)).double()).to(dtype) @ V
    error = (rla.spectral_projector(A, low, high) @ V - expected).norm() / V.norm()
    assert error < (1e-8 if dtype == torch.float64 else 1e-4)


def test_projector_is_the_trapezoidal_rule_of_the_resolvent():
    A, v = with_spectrum(VALUES[2::6]), randn(50)
    offsets = 1.2 * torch.exp(2j * math.pi * (torch.arange(8).double() + 0.5) / 8)
    solves = [w * torch.linalg.solve(A - (0.5 + w) * torch.eye(50), v + 0j) for w in offsets]
    found = rla.spectral_projector(A, -0.7, 1.7, points=8) @ v
    torch.testing.assert_close(found, -torch.stack(solves).mean(dim=0).real)


def test_projector_finds_a_faint_eigenvalue_inside_a_gap_or_warns():
    values = torch.cat((torch.tensor([-0.5]), VALUES[:-1]))
    v = torch.ones(300, dtype=torch.float64)
    v[0] = 1e-4
    found = rla.spectral_projector(values.diag(), -0.51, -0.49) @ v
    assert float(found[0]) == pytest.approx(1e-4, rel=1e-3)
    with pytest.warns(rla.ConvergenceWarning, match="gaps"):
        rla.spectral_projector(values.diag(), 0.4, 0.401, max_steps=30) @ v
