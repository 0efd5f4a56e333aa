"""Objects that users pickle whole, and what each must still do once it is loaded.

``python -m tests.promises.pickled FILE``, run on a released commit, stores them with their results.
Never write a stored file again: add another for a later release.
"""

import copy
import sys

import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from torch_randnla.core.random import Stream

X = torch.arange(1.0, 73, dtype=torch.float64).square().sin().view(12, 6)
Y = X[:, :2].cos()
GRAM = X.T @ X + torch.eye(6)
FAMILIES = "SparseSign SRHT Gaussian SRFT Rademacher CountSketch FJLT RowSampling LESS"


def _optimizer(name):
    model = nn.Linear(6, 2).double()
    if name == "Preconditioned":
        inner = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.5)
        pair = model, rla.optim.Preconditioned(inner, rank=3, seed=0)
    else:
        pair = model, getattr(rla.optim, name)(model.parameters(), weight_decay=0.1, seed=0)
    _train(pair, 1)
    return pair


def _train(pair, steps=60):
    model, optimizer = pair
    for _ in range(steps):
        optimizer.step(lambda: F.mse_loss(model(X), Y))
    return model.weight.detach()


def _monitor():
    model = nn.Linear(6, 1).double()
    monitor = rla.TraceMonitor(model, F.mse_loss, every=2, top_eigenvalue=True, seed=0)
    monitor.step((X, Y[:, :1]))
    return monitor


def _callback(name):
    callback = getattr(rla.integrations, name)(F.mse_loss, every=2)
    callback.load_state_dict(_monitor().state_dict())
    return callback


def _keep_monitoring(monitor):
    for _ in range(2):
        monitor.step((X, Y[:, :1]))
    return {step: (e.value, e.per_parameter) for step, e in monitor.history.items()}


def _apply(module):
    return module(X)


def _multiply(operator):
    return operator @ X[0]


def _unpack(result):
    return tuple(result)


def _trace():
    return rla.hessian_trace(nn.Linear(6, 2).double(), (X, Y), F.mse_loss, seed=0)


def _diagonal():
    return rla.hessian_diagonal(nn.Linear(6, 2).double(), (X, Y), F.mse_loss, seed=0)


K = rla.kernels
#: For each name: how the object is made, and what is computed from it.
CASES = {
    **{n: (lambda n=n: getattr(rla.sketch, n)(6, 4, seed=1), _apply) for n in FAMILIES.split()},
    **{
        n: (lambda n=n: _optimizer(n), _train)
        for n in ("NewtonSketch", "NystromNewton", "LevenbergMarquardt", "Preconditioned")
    },
    **{
        n: (lambda n=n: _callback(n), lambda c: sorted(c.state_dict()["history"]))
        for n in ("LightningCallback", "TransformersCallback")
    },
    "KhatriRao": (lambda: rla.sketch.KhatriRao((2, 3), 4, seed=1), lambda S: S.to_dense()),
    "SketchView": (lambda: rla.sketch.SRHT(8, 4, seed=1).columns(1, 7), _multiply),
    "Stream": (lambda: Stream(3, 2), lambda stream: stream.normal((3,), X)),
    "TraceMonitor": (_monitor, _keep_monitoring),
    "StreamingSVD": (
        lambda: rla.StreamingSVD((12, 6), 2, dtype=X.dtype, seed=0).update_from([X[:8]]),
        lambda stream: stream.update_from([X[8:]]).compute().to_dense(),
    ),
    "StreamingNystrom": (
        lambda: rla.StreamingNystrom(6, 2, dtype=X.dtype, seed=0).update_from([X[:8]]),
        lambda stream: stream.update_from([X[8:]]).compute().to_dense(),
    ),
    "KernelRidge": (lambda: K.KernelRidge(seed=0).fit(X, Y), _apply),
    "KernelRidge, landmarks": (lambda: K.KernelRidge(landmarks=5, seed=0).fit(X, Y), _apply),
    "KernelPCA": (lambda: K.KernelPCA(2, "matern", seed=0).fit(X), _apply),
    "KernelPCA, streaming": (
        lambda: K.KernelPCA(2, bandwidth=2.0, method="streaming", features=8, seed=0).fit(X),
        lambda pca: pca.partial_fit(X[:5])(X).abs(),
    ),
    "NystromFeatures": (lambda: K.NystromFeatures(4, seed=0).fit(X), _apply),
    "RandomFeatures": (lambda: K.RandomFeatures(6, 8, bandwidth=2.0, seed=0), _apply),
    "KernelMatrix": (lambda: K.KernelMatrix(X.T), _multiply),
    "NystromPreconditioner": (lambda: rla.NystromPreconditioner(GRAM, 3, seed=0), _multiply),
    "operator algebra": (
        lambda: (2 * rla.as_operator(X).T @ rla.as_operator(X)).shifted(1),
        _multiply,
    ),
    "sketched_inverse": (lambda: rla.sketched_inverse(X, 10, seed=0), _multiply),
    "Estimate": (lambda: rla.trace(GRAM, "hutchinson", 4, seed=0), lambda e: e.interval()),
    "TraceEstimate": (_trace, lambda e: (e.interval(), e.per_parameter, len(e.table()) > 0)),
    "DiagonalEstimate": (_diagonal, lambda e: e.per_parameter),
    "Density": (lambda: rla.spectral_density(GRAM, 3, 4, seed=0), lambda d: d(X[0].abs())),
    "Eigenpairs": (lambda: rla.eigsh(GRAM, 2, seed=0), _unpack),
    "SampledMatrix": (lambda: rla.sparsify(X, 20, seed=0), lambda s: s.value.to_dense()),
    "SVDResult": (lambda: rla.svd(X, 2, seed=0), _unpack),
    "PCAResult": (lambda: rla.pca(X, 2, seed=0), lambda p: p.transform(X)),
    "CholeskyResult": (lambda: rla.pivoted_cholesky(GRAM, 2, seed=0), _unpack),
    "ColumnID": (lambda: rla.interpolative(X, 2, seed=0), lambda r: r.to_dense()),
    "LanczosResult": (lambda: rla.lanczos(GRAM, X[0], 3), _unpack),
    "QRResult": (lambda: rla.qr(X, seed=0), _unpack),
    "LeastSquaresSolution": (lambda: rla.lstsq(X, Y, seed=0), lambda r: r.solution),
}

if __name__ == "__main__":
    torch.manual_seed(0)
    objects = {name: make() for name, (make, _) in CASES.items()}
    results = {name: use(copy.deepcopy(objects[name])) for name, (_, use) in CASES.items()}
    torch.save({"objects": objects, "results": results}, sys.argv[1])
