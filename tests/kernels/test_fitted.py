"""What every kernel module promises."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.kernels.oracles import dense, points, saved
from torch_randnla.kernels import KernelPCA, KernelRidge, NystromFeatures, RandomFeatures

MODULES = {
    "random": lambda **k: RandomFeatures(3, 16, **k),
    "structured": lambda **k: RandomFeatures(3, 16, method="structured", **k),
    "nystrom": lambda **k: NystromFeatures(8, **k),
    "ridge": lambda **k: KernelRidge(ridge=0.1, **k),
    "restricted": lambda **k: KernelRidge(ridge=0.1, landmarks=8, **k),
    "pca": lambda **k: KernelPCA(2, **k),
    "pca nystrom": lambda **k: KernelPCA(2, method="nystrom", features=8, **k),
    "pca random": lambda **k: KernelPCA(2, method="random_features", features=16, **k),
    "pca streaming": lambda **k: KernelPCA(2, method="streaming", features=16, **k),
}
ANY_KERNEL = ["nystrom", "ridge", "restricted", "pca", "pca nystrom"]
FRESH = {
    RandomFeatures: lambda: RandomFeatures(1, 1),
    NystromFeatures: lambda: NystromFeatures(1),
    KernelRidge: KernelRidge,
    KernelPCA: lambda: KernelPCA(1),
}
X, NEW = points(30, 3), points(5, 3, seed=1)
every_module = pytest.mark.parametrize("name", MODULES)


def fit(module, data=X):
    targets = [X[:, :2].sin()] if isinstance(module, KernelRidge) else []
    return module.fit(data, *targets)


def gaussian(x, y):
    return (-(x[:, None] - y).square().sum(2) / 2).exp()


@every_module
@pytest.mark.parametrize(
    "kernel",
    [{}, {"kernel": "matern", "nu": 2.5, "bandwidth": torch.ones(3)}, {"kernel": "polynomial"}],
    ids=["gaussian", "matern", "polynomial"],
)
def test_state_loads_into_a_fresh_instance(name, kernel):
    module = fit(MODULES[name](**kernel))
    fresh = FRESH[type(module)]()
    nn.Sequential(fresh).load_state_dict(saved(nn.Sequential(module)))
    assert torch.equal(fresh(NEW), module(NEW))
    assert repr(fresh) == repr(module)
    assert torch.equal(fit(fresh, 2 * X)(NEW), fit(module, 2 * X)(NEW))


@every_module
def test_copies_and_unfitted_states(name):
    module = MODULES[name](seed=0)
    unfitted, expected = saved(module), fit(module)(NEW)
    for clone in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(clone(NEW), expected)
    module.load_state_dict(unfitted)
    with pytest.raises(RuntimeError, match=r"[Cc]all fit first"):
        module(NEW)
    assert torch.equal(fit(module)(NEW), expected)


@every_module
def test_a_refused_state_or_fit_changes_nothing(name):
    module = fit(MODULES[name]())
    expected, state = module(NEW), saved(fit(MODULES[name](), 2 * X))["_extra_state"]
    for change, message in [
        ({"format": 99}, "Upgrade"),
        ({"class": "Other"}, "state of a Other"),
        ({"tensors": {}}, "incomplete"),
        ({"kernel": "callable"}, "holds no code"),
    ]:
        with pytest.raises(ValueError, match=message):
            module.load_state_dict({"_extra_state": state | change})
    with pytest.raises(ValueError, match="X contains NaN"):
        fit(module, X.log())
    assert torch.equal(module(NEW), expected)


@every_module
def test_bad_input(name):
    with pytest.raises(ValueError, match="bandwidth must be finite and above 0"):
        MODULES[name](bandwidth=-1.0)
    module = fit(MODULES[name]())
    with pytest.raises(ValueError, match="must have 3 features"):
        module(NEW[:, :2])
    with pytest.raises(ValueError, match="x contains NaN"):
        module(NEW.log())


@every_module
def test_the_fit_owns_its_data_and_carries_no_graph(name):
    data, bandwidth = X.clone().requires_grad_(), torch.tensor(2.0)
    module = fit(MODULES[name](bandwidth=bandwidth), data)
    expected = module(NEW)
    assert torch.equal(data, X) and not expected.requires_grad
    data.detach().zero_()
    assert torch.equal(module(NEW), expected)


@every_module
def test_gradient_in_the_input(name, small_tiles):
    module, x = fit(MODULES[name]()), NEW.clone().requires_grad_()
    assert torch.autograd.gradcheck(module, x, fast_mode=True)


@every_module
def test_results_take_the_dtype_of_the_input(name):
    module = fit(MODULES[name](seed=0), X.float())
    expected = module(NEW.float())
    assert_close(module(NEW.numpy()), expected.double(), atol=1e-5, rtol=0)
    assert module(NEW.half()).dtype == torch.float32
    assert torch.equal(module.half()(NEW.float()), expected)
    with torch.autocast("cpu"):
        assert torch.equal(fit(MODULES[name](seed=0), X.float())(NEW.float()), expected)


@every_module
def test_a_seed_repeats_and_leaves_the_global_generator_alone(name):
    before = torch.get_rng_state()
    assert torch.equal(*(fit(MODULES[name](seed=3))(NEW) for _ in range(2)))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("name", ANY_KERNEL)
def test_functions_and_precomputed_matrices(name):
    expected = fit(MODULES[name](bandwidth=1.0, seed=0))(NEW)
    for kernel, train, new in ((gaussian, X, NEW), ("precomputed", dense(X), dense(NEW, X))):
        fresh = MODULES[name](kernel=kernel)
        fresh.load_state_dict(saved(fit(MODULES[name](kernel=kernel, seed=0), train)))
        assert_close(fresh(new), expected)
    with pytest.raises(ValueError, match="30 kernel values"):
        fresh(NEW)


@pytest.mark.parametrize("name", sorted(set(MODULES) - {"structured"}))
def test_a_state_that_mixes_shapes_is_refused(name):
    module = fit(MODULES[name]())
    expected, state = module(NEW), saved(module)["_extra_state"]
    with pytest.raises(ValueError, match="different shapes"):
        module.load_state_dict(
            {"_extra_state": state | {"values": state["values"] | {"in_features": 4}}}
        )
    assert torch.equal(module(NEW), expected)


def test_a_learned_bandwidth_of_another_shape_changes_nothing():
    module, other = (RandomFeatures(d, 8, bandwidth=nn.Parameter(torch.ones(d))) for d in (3, 4))
    expected = module(NEW)
    with pytest.raises(ValueError, match="learned_bandwidth of shape"):
        module.load_state_dict(other.state_dict())
    assert torch.equal(module(NEW), expected)
