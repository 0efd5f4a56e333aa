import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from tests.ranks import on_ranks


class Small(nn.Linear):
    """A layer on a device with room for so many examples."""

    def __init__(self, room=100):
        super().__init__(4, 1)
        self.room = room

    def forward(self, x):
        if len(x) > self.room:
            raise torch.OutOfMemoryError(f"Tried to allocate {len(x)} rows.")
        return super().forward(x)


def batch(count=20, seed=0):
    x = torch.randn(count, 5, generator=torch.Generator().manual_seed(seed))
    return x[:, :4], x[:, 4:]


def summed_hessian(x):
    rows = F.pad(x, (0, 1), value=1.0)
    return 2 * rows.T @ rows


def messages_of(monitor, batches):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for each in batches:
            monitor.step(each)
    return [str(warning.message) for warning in caught]


def test_each_cause_warns_once_and_the_steps_are_counted():
    x, y = good = batch()
    overflow, empty = (x * torch.inf, y), (x[:0], y[:0])
    monitor = rla.TraceMonitor(Small(), F.mse_loss, every=1)
    # The two misshapen batches give messages that differ in their numbers only.
    batches = [overflow, empty, good, (x[:, :3], y), (x * torch.nan, y), (x[:, :2], y), good]
    messages = messages_of(monitor, batches)
    assert [f"step {step}," in m for step, m in zip((0, 1, 3), messages, strict=True)] == [True] * 3
    assert (monitor.steps, list(monitor.history)) == (7, [2, 6])
    assert list(monitor.missing) == [0, 1, 3, 4, 5]
    assert [r["step"] for r in monitor.records() if r["trace"] is None] == list(monitor.missing)


def test_a_trace_beyond_single_precision_does_not_stay_in_the_smoothed_curve():
    model, (x, y) = Small(), batch()
    nn.init.zeros_(model.weight)
    monitor = rla.TraceMonitor(model, F.mse_loss, every=1)
    messages_of(monitor, [(scale * x, y) for scale in (1, 1e15, 1e19, 1e25, 1, 1)])
    assert {2, 3} <= set(monitor.missing)
    assert float(monitor.smoothed[1]) == pytest.approx(float(monitor.history[1]), rel=0.01)
    assert float(monitor.smoothed[5]) == pytest.approx(float(monitor.history[0]), rel=0.01)


def test_a_mistake_in_the_set_up_raises_at_first():
    x, y = batch()
    for options, data, error, message in [
        ({"criterion": F.mse_loss}, None, ValueError, "Pass the batch"),
        ({"criterion": F.mse_loss}, (x[:, :3], y), RuntimeError, "shapes"),
        ({"batch_loss": lambda model, batch: None}, (x, y), TypeError, "loss"),
        (
            {"track": {"mine": lambda model, batch: model(batch[0])}},
            (x, y),
            TypeError,
            "one number",
        ),
        ({"criterion": F.mse_loss, "log": lambda: None}, (x, y), TypeError, "argument"),
    ]:
        with pytest.raises(error, match=message):
            rla.TraceMonitor(Small(), **options).step(data)


def test_on_error_raise_raises_always_and_counts_the_step():
    model, (x, y) = Small(), batch()
    monitor = rla.TraceMonitor(model, F.mse_loss, every=1, on_error="raise")
    monitor.step((x, y))
    with pytest.raises(ValueError, match="nan"):
        monitor.step((x * torch.nan, y))
    model.room = 10
    with pytest.raises(torch.OutOfMemoryError):
        monitor.step((x, y))
    assert (monitor.steps, list(monitor.history)) == (3, [0])


def test_a_function_or_a_log_that_breaks_later_costs_no_other_quantity():
    def log(numbers):
        if numbers["step"]:
            raise ConnectionError("The server is gone.")

    track = "trace", {"mine": lambda model, batch: 1 / (20 - len(batch[0]))}
    monitor = rla.TraceMonitor(Small(), F.mse_loss, every=1, track=track, log=log)
    first, second = messages_of(monitor, [batch(10), batch(20), batch(20), batch(15)])
    assert "ZeroDivisionError" in first and "server is gone" in second
    assert [record["mine"] for record in monitor.records()] == [0.1, None, None, 0.2]
    assert list(monitor.history) == [0, 1, 2, 3]


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_after_running_out_of_memory_it_takes_fewer_examples_at_a_time(reduction):
    model, criterion, sizes = Small(room=7), nn.MSELoss(reduction=reduction), []
    monitor = rla.TraceMonitor(model, criterion, every=1, track=("trace", "sharpness"))
    (message,) = messages_of(monitor, [batch()])
    assert "5 examples at a time" in message
    model.register_forward_pre_hook(lambda module, args: sizes.append(len(args[0])))
    assert not messages_of(monitor, [batch()]) and max(sizes) == 5
    dense = summed_hessian(batch()[0]) / (20 if reduction == "mean" else 1)
    for record in monitor.records():
        assert record["trace"] == pytest.approx(float(dense.trace()))
        assert record["sharpness"] == pytest.approx(float(torch.linalg.eigvalsh(dense)[-1]), 1e-3)


def test_time_first_batches_are_cut_between_their_examples():
    def loss(model, batch):
        return F.mse_loss(model(batch[0].cumsum(0).flatten(0, 1)), batch[1].flatten(0, 1))

    x = torch.randn(24, 40, 4)
    monitor = rla.TraceMonitor(Small(room=500), batch_loss=loss)
    (message,) = messages_of(monitor, [(x, torch.randn(24, 40, 1))])
    assert "examples at a time" in message
    truth, found = summed_hessian(x.cumsum(0).flatten(0, 1)).trace() / 960, monitor.history[0]
    assert abs(float(found) - truth) < 4 * found.stderr + 1e-4 * truth < 0.4 * truth


def test_a_passing_shortage_of_memory_does_not_leave_single_examples():
    model, sizes = Small(room=0), []
    monitor = rla.TraceMonitor(model, nn.MSELoss(), every=1)
    (message,) = messages_of(monitor, [batch()])
    assert "missing" in message and "OutOfMemoryError" in monitor.missing[0]
    model.room = 100
    model.register_forward_pre_hook(lambda module, args: sizes.append(len(args[0])))
    assert monitor.step(batch()) is not None and max(sizes) == 10


def test_all_ranks_fail_and_go_on_together():
    def work(rank, size):
        def mine(model, batch):
            if rank and monitor.steps == 3:
                raise KeyError("gone")
            return rank

        model, (x, y) = Small(), batch(10 + 10 * rank, seed=rank)
        track = "trace", "noise_scale", {"mine": mine}
        group = torch.distributed.group.WORLD
        monitor = rla.TraceMonitor(model, F.mse_loss, every=1, track=track, group=group)
        messages = messages_of(monitor, [(x * (torch.nan if rank else 1), y), (x, y), (x, y)])
        model.room = 8 if rank else 100
        return messages + messages_of(monitor, [(x, y)]), monitor.records(), model.state_dict()

    (messages, records, weights), other = on_ranks(2, work)
    assert (messages, records) == other[:2]
    causes = "loss is nan", "KeyError", "5 examples"
    assert all(cause in message for cause, message in zip(causes, messages, strict=True))
    x, y = map(torch.cat, zip(batch(10, 0), batch(20, 1), strict=True))
    trace = pytest.approx(float(summed_hessian(x).trace()) / 30)
    assert [r["trace"] for r in records] == [None, trace, trace, trace]
    assert [r["mine"] for r in records] == [2 / 3, 2 / 3, None, 2 / 3]
    model = Small()
    model.load_state_dict(weights)
    alone = rla.TraceMonitor(model, F.mse_loss, track="noise_scale")
    alone.step((x, y))
    for record in records[1:]:
        assert record["noise_scale"] == pytest.approx(alone.records()[0]["noise_scale"], 1e-4)
