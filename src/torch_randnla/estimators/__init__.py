"""Traces, diagonals, norms, spectra and sampled products."""

import sys

from torch_randnla.estimators.norm import norm
from torch_randnla.estimators.sampled.sample_counts import bernstein_samples, chernoff_samples
from torch_randnla.estimators.sampled.sampled_products import sampled_matmul
from torch_randnla.estimators.sampled.sparsification import sparsify
from torch_randnla.estimators.spectral.eigsh import eigsh
from torch_randnla.estimators.spectral.logdet import logdet
from torch_randnla.estimators.spectral.projector import spectral_projector
from torch_randnla.estimators.spectral.spectral_density import spectral_density
from torch_randnla.estimators.spectral.trace_function import quadratic_form, trace_function
from torch_randnla.estimators.trace.diagonal import diagonal
from torch_randnla.estimators.trace.estimate import matvecs_needed, trace

__all__ = [
    "bernstein_samples",
    "chernoff_samples",
    "diagonal",
    "eigsh",
    "logdet",
    "matvecs_needed",
    "norm",
    "quadratic_form",
    "sampled_matmul",
    "sparsify",
    "spectral_density",
    "spectral_projector",
    "trace",
    "trace_function",
]


# Pickles of format 1 name these modules as if they stood here.
for _moved in ("spectral.density", "spectral.eigsh", "sampled.sampled_matrix"):
    sys.modules[f"{__name__}.{_moved.partition('.')[2]}"] = sys.modules[f"{__name__}.{_moved}"]
