"""A measurement changes nothing: not the loss's state, not other threads, not after Ctrl-C."""

import copy
import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint, checkpoint_sequential

import torch_randnla as rla
from tests.curvature import oracle, zoo
from tests.ranks import on_ranks
from torch_randnla.autograd import eager
from torch_randnla.core import threads, undo
from torch_randnla.core.generators import seeded
from torch_randnla.curvature.objective import Objective


def trace(model, batch, criterion=None, **options):
    return rla.hessian_trace(model, batch, criterion, **{"probes": 2, "seed": 0} | options).value


def problem(*middle):
    model = nn.Sequential(nn.Linear(4, 4), *middle, nn.Linear(4, 3))
    return model, (torch.randn(6, 4), torch.randint(3, (6,)))


def generators():
    return torch.get_rng_state().tolist(), random.getstate(), repr(np.random.get_state())


@pytest.fixture
def other():
    """Runs a function in a second thread, which sleeps in between."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        yield lambda function: pool.submit(function).result()


class Centred(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("centre", torch.zeros(3))
        self.seen, self.generator = [], torch.Generator()

    def forward(self, f, y):
        loss = F.cross_entropy(f - self.centre, y)
        self.centre += f.detach().mean(0) + torch.rand(3, generator=self.generator)
        self.seen.append(random.random() + np.random.rand())
        return loss


@pytest.mark.parametrize("how", ["criterion", "method", "closure"])
@pytest.mark.parametrize("curvature", ["hessian", "empirical_fisher"])
def test_the_criterions_state_and_all_generators_are_restored(how, curvature):
    (model, batch), criterion = problem(), Centred()
    losses = {"criterion": criterion, "method": criterion.forward}
    loss = losses.get(how, lambda f, y: criterion(f, y))
    before = generators(), criterion.generator.get_state().tolist()
    found = trace(model, batch, loss, curvature=curvature)
    assert (generators(), criterion.generator.get_state().tolist()) == before
    assert not criterion.centre.any()
    assert not criterion.seen
    torch.testing.assert_close(found, trace(model, batch, F.cross_entropy, curvature=curvature))


def _under_no_grad(p):
    with torch.no_grad():
        p.clamp_(-0.1, 0.1)


WRITES = {
    "through data": lambda p: p.data.clamp_(-0.1, 0.1),
    "new data": lambda p: setattr(p, "data", p.data.clamp(-0.1, 0.1)),
    "no_grad": _under_no_grad,
    "items": lambda p: p.detach().view(-1).__setitem__(..., p.data.clamp(-0.1, 0.1).flatten()),
    "out": lambda p: torch.clamp(p.data, -0.1, 0.1, out=p.data),
}


@pytest.mark.parametrize("write", WRITES.values(), ids=list(WRITES))
def test_a_parameter_changed_in_forward_counts_as_changed_and_stays_as_it_was(write):
    model, batch = problem(nn.Tanh())
    changed = copy.deepcopy(model)
    write(changed[2].weight)
    model[2].register_forward_pre_hook(lambda m, args: (write(m.weight), args)[1])
    before = oracle.snapshot(model)
    found = rla.Hessian(model, batch, F.cross_entropy, seed=0).to_dense()
    assert oracle.snapshot(model) == before
    oracle.assert_close(found, rla.Hessian(changed, batch, F.cross_entropy).to_dense())


def test_a_parameter_that_the_loss_itself_holds_and_changes_is_put_back():
    model, batch = problem()
    bias, before = model[1].bias, oracle.snapshot(model)
    trace(model, batch, lambda f, y: (bias.data.add_(1), F.cross_entropy(f, y))[1])
    assert oracle.snapshot(model) == before


def draws():
    x = torch.ones(5, 3)
    return [
        *(torch.rand(3), torch.randn_like(x), torch.randint_like(x, 2, 9), torch.randperm(5)),
        *(
            F.dropout(x),
            F.dropout2d(x[None, None]),
            F.gumbel_softmax(x),
            F.rrelu(-x, training=True),
        ),
        *(x.clone().uniform_(), torch.normal(x), x.multinomial(1), torch.bernoulli(x / 2)),
        torch.distributions.Beta(x, x).sample(),
        nn.init.trunc_normal_(x.clone()),
        torch.tensor(list(torch.utils.data.RandomSampler(range(9)))),
    ]


def test_draws_beside_another_thread_are_those_of_a_thread_alone(monkeypatch, other):
    with monkeypatch.context() as patch:
        patch.setattr(threading, "enumerate", list)
        with seeded(3):
            expected = draws()
    before = torch.get_rng_state()
    with seeded(3):
        found = draws()
        assert torch.equal(torch.get_rng_state(), before)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_another_thread_sees_nothing_and_keeps_its_draws(other):
    def look():
        switches = torch.backends.cuda.flash_sdp_enabled(), torch.backends.mkldnn.enabled
        runs, x = [], torch.ones(1, requires_grad=True)
        checkpoint(lambda x: runs.append(1) or x.exp(), x, use_reentrant=False).backward()
        drawn.append((torch.rand(()).item(), random.random(), np.random.rand()))
        return *switches, len(runs)

    def forward(m, x):
        seen.append(other(look))
        return m.attention(*[F.dropout(m.rnn(x)[0])] * 3, need_weights=False)[0].sum(1)

    def reseed():
        torch.manual_seed(1), random.seed(1), np.random.seed(1)

    drawn, seen, x = [], [], torch.randn(3, 2, 4)
    model = zoo.Net(forward, rnn=nn.LSTM(4, 4), attention=nn.MultiheadAttention(4, 2))
    reseed()
    trace(model, [(x, torch.arange(3))] * 2, F.cross_entropy, reduction="mean")
    look()
    beside, drawn = drawn, []
    reseed()
    assert {look() for _ in beside} == set(seen) == {(True, True, 2)}
    assert beside == drawn


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux shows that a thread has slept.")
def test_beside_a_sleeping_thread_a_loss_may_seed_and_use_any_generator(other):
    def loss(m, batch):
        torch.manual_seed(5)
        random.random()
        return F.cross_entropy(m(batch[0] + torch.randn(6, 4)), batch[1])

    model, (x, y) = problem()
    noise, before = torch.randn(6, 4, generator=torch.Generator().manual_seed(5)), generators()
    while not (idle := threads.OtherThreads(), threading.Event().wait(0.02))[0].have_slept():
        pass
    found = trace(model, (x, y), batch_loss=loss)
    assert idle.have_slept()
    assert generators() == before
    assert found == trace(model, (x + noise, y), F.cross_entropy)


def test_two_threads_measure_one_model():
    model, batch = problem(nn.BatchNorm1d(4), nn.Dropout())
    model[0].requires_grad_(False)
    jobs = [{"eval_mode": False}, {"params": "0"}] * 4
    expected = [trace(model, batch, F.cross_entropy, **job) for job in jobs[:2]]
    before, interval = oracle.snapshot(model), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(lambda job: trace(model, batch, F.cross_entropy, **job), jobs))
    finally:
        sys.setswitchinterval(interval)
    assert found == expected * 4
    assert oracle.snapshot(model) == before


def test_compiled_code_stays_compiled_in_other_threads(other):
    compiled = torch.compile(lambda x: x + torch.compiler.is_compiling(), backend="eager")
    (model, batch), seen = problem(), []

    def criterion(f, y):
        seen.append((compiled(y[:1] * 0).item(), other(lambda: compiled(y[:1] * 0)).item()))
        return F.cross_entropy(f, y)

    trace(model, batch, criterion)
    assert set(seen) == {(0, 1)}


def test_an_interrupt_at_any_call_leaves_everything_whole():
    model, batch = problem(nn.BatchNorm1d(4), nn.Dropout())
    model[0].requires_grad_(False)
    model[3].weight.register_hook(lambda g: g)
    files = ("undo.py", "model_state.py", "objective.py", "generators.py", "eager.py", "threads.py")

    def state():
        ours = undo._LOG.steps, threads._CLAIMS, eager._REPLACED, model[3].weight._backward_hooks
        modes = torch.is_grad_enabled(), torch._C._len_torch_function_stack()
        return oracle.snapshot(model), generators(), modes, list(map(len, ours))

    def run(fatal):
        """Interrupt as the function number ``fatal`` of these files begins or resumes."""
        count = 0

        def on_call(frame, event, arg):
            nonlocal count
            path, name = frame.f_code.co_filename, frame.f_code.co_name
            if (path.endswith(files) and name[0] != "<") or name in ("__exit__", "__enter__"):
                count += 1
                if count == fatal:
                    raise KeyboardInterrupt

        previous = sys.gettrace()
        sys.settrace(on_call)
        try:
            trace(model, batch, F.cross_entropy, params="*", probes=1)
        finally:
            sys.settrace(previous)
        return count

    before = state()
    run(0)
    for fatal in range(1, run(0)):
        with pytest.raises(KeyboardInterrupt) as kept:  # As a notebook keeps the traceback.
            run(fatal)
        assert state() == before, kept.traceback[-2]


def test_checkpointed_segments_are_counted():
    def segments(model):
        objective = Objective(model, F.cross_entropy, None, None, True)
        with objective.active():
            objective.evaluate(batch, 0)
        return objective.checkpointed

    body, batch = problem(nn.Tanh(), nn.Tanh())
    assert segments(body) == 0
    cut = zoo.Net(lambda m, x: checkpoint_sequential(m.body, 4, x, use_reentrant=False), body=body)
    assert segments(cut) == 3
    flagged = zoo.Net(lambda m, x: body(x), layers=nn.ModuleList(body))
    flagged.gradient_checkpointing = True
    assert segments(flagged) == 4


def test_parameters_that_never_reach_the_loss_are_an_error():
    model, batch, criterion = zoo.CASES["unused_layer"]()
    with pytest.raises(ValueError, match="does not depend on any of the chosen"):
        trace(model, batch, criterion, params="spare")
    twin = copy.deepcopy(model)
    with pytest.raises(ValueError, match="another copy of the model"):
        rla.Hessian(model, batch, batch_loss=lambda m, b: criterion(twin(b[0]), b[1])).to_dense()


def test_fsdp1_is_refused_from_outside_and_from_inside():
    def work(rank, size):
        from torch.distributed.fsdp import FullyShardedDataParallel

        for original in (False, True):
            model, batch = problem()
            options = {"device_id": torch.device("cpu"), "use_orig_params": original}
            for given in (FullyShardedDataParallel(model, **options), model):
                with pytest.raises(ValueError, match=r"FSDP1.*fully_shard"):
                    trace(given, batch, F.cross_entropy)

    on_ranks(1, work)


@pytest.mark.parametrize("where", ["half", "channels last", "custom function"])
def test_running_out_of_memory_is_never_taken_for_a_refusal(where):
    calls = []

    def once(x):
        calls.append(1)
        if len(calls) == (3 if where == "custom function" else 1):
            raise RuntimeError("DefaultCPUAllocator: can't allocate memory")
        return x.clone()

    class Copy(torch.autograd.Function):
        forward, backward = staticmethod(lambda ctx, x: once(x)), staticmethod(lambda ctx, g: g)

    model = nn.Conv2d(1, 1, 1) if where == "channels last" else nn.Linear(2, 2)
    x, function = torch.randn(2, 1, 2, 2), Copy.apply if where == "custom function" else once
    if where == "half":
        model, x = model.bfloat16(), x.bfloat16()
    with pytest.raises(RuntimeError, match="allocate memory"):
        trace(model, x, batch_loss=lambda m, x: function(m(x)).square().sum())
