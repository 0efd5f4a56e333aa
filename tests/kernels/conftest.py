import pytest


@pytest.fixture
def small_tiles(monkeypatch):
    """Make a few dozen points span several tiles and blocks."""
    monkeypatch.setattr("torch_randnla.kernels.tiles._CPU_SIDE", 16)
    monkeypatch.setattr("torch_randnla.kernels.points.TEMPORARY", 1)
    monkeypatch.setattr("torch_randnla.kernels.points._MIN_BLOCK_ROWS", 37)
