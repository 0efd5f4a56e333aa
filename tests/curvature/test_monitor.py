import copy
import dataclasses
import io
import json
import pickle
import tracemalloc
from collections import OrderedDict

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from tests.curvature import oracle, zoo
from torch_randnla.curvature.monitor.names import short_names
from torch_randnla.curvature.monitor.recorded import RecordedTrace


def batches(count, size=16):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(count, size, 4, generator=generator)
    return [(part, part[:, :3].argmax(1)) for part in x]


def train(model, data, monitor=None):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.2)
    for x, y in data:
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        if monitor:
            monitor.step((x, y))
        optimizer.step()


def meddling(model, batch):
    loss = F.cross_entropy(model(batch[0].add_(torch.randn(4))), batch[1])
    loss.backward()
    return loss


EVERYTHING = {"track": ("trace", "gauss_newton", "sharpness", "noise_scale", {"own": meddling})}


@pytest.mark.parametrize("options", [{}, {"eval_mode": False, "top_eigenvalue": True}, EVERYTHING])
def test_training_is_bit_for_bit_the_same(options):
    start = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 3))
    results = []
    for watched in (False, True):
        torch.manual_seed(1)
        model = copy.deepcopy(start)
        monitor = rla.TraceMonitor(model, F.cross_entropy, 3, **options) if watched else None
        train(model, batches(7), monitor)
        results.append([x.tolist() for x in (*model.state_dict().values(), torch.rand(1))])
    assert results[0] == results[1]
    assert list(monitor.history) == [0, 3, 6]


@pytest.mark.parametrize("name", ["relu_in_place", "smooth", "batch_statistics"])
def test_the_default_measurement_is_unbiased_and_its_interval_covers(name):
    model, _, criterion = zoo.CASES[name]()
    batch = torch.randn(32, 4, dtype=torch.float64), torch.randint(3, (32,))
    truth = oracle.dense_hessian(model, lambda m: criterion(m(batch[0]), batch[1])).trace()
    monitor = rla.TraceMonitor(model, criterion, every=1, seed=0)
    runs = [monitor.step(batch) for _ in range(100)]
    values = torch.stack([run.value for run in runs])
    # With few classes a ReLU network's trace is exact, and the oracle's own error shows.
    assert (values.mean() - truth).abs() < 3.5 * values.std() / 10 + 1e-9
    intervals = (run.interval() for run in runs)
    assert sum(low - 1e-9 <= truth <= high + 1e-9 for low, high in intervals) >= 88


def test_half_a_batch_gives_honest_errors_for_the_batch_and_for_the_population():
    model, criterion, (x, y) = zoo.mlp().double(), nn.CrossEntropyLoss(), batches(1, 24)[0]
    x = x.double() * torch.linspace(0.3, 2, 24)[:, None]
    each = torch.stack(
        [
            torch.func.hessian(
                lambda w, a=a, b=b: criterion(
                    torch.func.functional_call(model, {"0.weight": w}, a), b
                )
            )(model[0].weight.detach())
            .flatten(0, 1)
            .flatten(1)
            .trace()
            for a, b in zip(x, y, strict=True)
        ]
    ).numpy(force=True)
    monitor = rla.TraceMonitor(model, criterion, every=1, params="0.weight", seed=0)
    runs = [monitor.step((x, y)) for _ in range(100)]
    assert {run.examples for run in runs} == {12}
    values, errors, of_data = np.array([run.totals[:3] for run in runs]).T
    assert abs(values.mean() - each.mean()) < 3.5 * values.std() / 10
    assert np.mean(errors**2) ** 0.5 == pytest.approx(values.std(), rel=0.2)
    assert np.mean(of_data**2) ** 0.5 == pytest.approx(each.std() / 24**0.5, rel=0.25)


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": nn.CrossEntropyLoss(reduction="sum")},
        {"batch_loss": lambda m, b: F.cross_entropy(m(b[0]), b[1], reduction="none").sum()},
        {"batch_loss": lambda m, b: (m(b[0]) @ m(b[0]).T).logsumexp(1).mean()},
        {"criterion": F.cross_entropy, "params": "2"},
        {"criterion": F.cross_entropy, "probes": 2},
        {"criterion": F.cross_entropy, "data": batches(1)},
    ],
)
def test_the_whole_batch_is_measured_where_half_would_be_wrong_or_save_little(options):
    assert rla.TraceMonitor(zoo.mlp(), **options).step(batches(1)[0]).examples == 16


def test_fixed_data_a_tolerance_and_the_top_eigenvalue():
    model, data = zoo.mlp(), batches(2)
    monitor = rla.TraceMonitor(
        model, F.cross_entropy, 4, data=iter(data), rtol=0.05, top_eigenvalue=True
    )
    train(model, batches(4), monitor)
    estimate = monitor.step()
    x, y = map(torch.cat, zip(*data, strict=True))
    dense = oracle.dense_hessian(model.double(), lambda m: F.cross_entropy(m(x.double()), y))
    assert abs(float(estimate) - dense.trace()) < 4 * estimate.stderr <= 0.2 * float(estimate)
    oracle.assert_close(estimate.top_eigenvalue.double(), torch.linalg.eigvalsh(dense)[-1], 5e-3)


def test_logging_to_a_function_and_to_tensorboard(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from torch.utils.tensorboard import SummaryWriter

    model, records = zoo.mlp(), []
    with SummaryWriter(tmp_path) as writer:
        for log in (records.append, writer):
            monitor = rla.TraceMonitor(model, F.cross_entropy, 2, log=log, seed=0)
            for batch in batches(3):
                monitor.step(batch)
    expected = {step: float(estimate) for step, estimate in monitor.history.items()}
    assert {record["step"]: record["hessian/trace"] for record in records} == expected
    events = EventAccumulator(str(tmp_path)).Reload()
    assert {event.step: event.value for event in events.Scalars("hessian/trace")} == expected
    assert set(events.Tags()["scalars"]) == set(records[0]) - {"step"}


def test_a_resumed_monitor_goes_on_as_an_unbroken_one():
    model, data = zoo.mlp(), batches(6)
    unbroken, resumed = (
        rla.TraceMonitor(model, F.cross_entropy, 2, top_eigenvalue=True, seed=s, **EVERYTHING)
        for s in (0, 1)
    )
    file = io.BytesIO()
    train(model, data[:3], unbroken)
    torch.save(unbroken.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for batch in data[3:]:
        unbroken.step(batch)
        resumed.step(batch)
    assert resumed.state_dict()["history"] == unbroken.state_dict()["history"]
    assert resumed.records("module") == unbroken.records("module")
    assert pickle.loads(pickle.dumps(unbroken)).records("module") == unbroken.records("module")
    assert resumed.smoothed[4].table() == unbroken.smoothed[4].table()
    assert resumed.history[2].table() == unbroken.history[2].table()
    for state, message in (({"format": 99}, "Upgrade"), ({"format": 1}, "not a whole")):
        with pytest.raises(ValueError, match=message):
            resumed.load_state_dict(state)
    assert list(resumed.history) == [0, 2, 4]


def test_the_state_of_another_model_or_curvature_is_refused():
    monitor = rla.TraceMonitor(zoo.mlp(), F.cross_entropy)
    monitor.step(batches(1, 4)[0])
    for model, curvature, message in [
        (nn.Linear(4, 3), "hessian", "another model"),
        (zoo.mlp(outputs=2), "hessian", "2.weight has 15 entries"),
        (zoo.mlp(), "empirical_fisher", "same curvature="),
    ]:
        other = rla.TraceMonitor(model, F.cross_entropy, curvature=curvature)
        with pytest.raises(ValueError, match=message):
            other.load_state_dict(monitor.state_dict())
        assert (other.steps, other.history) == (0, {})


def test_the_plot_shows_the_history():
    model = zoo.mlp()
    monitor = rla.TraceMonitor(model, F.cross_entropy, 2)
    with pytest.raises(ValueError, match="nothing to plot"):
        monitor.plot()
    train(model, batches(5), monitor)
    total, layers = monitor.plot().axes
    assert list(total.lines[0].get_ydata()) == [float(e) for e in monitor.history.values()]
    assert [line.get_label() for line in layers.lines] == ["0", "2"]
    assert len(layers.collections) == 2


def blocks(count):
    def block():
        return nn.ModuleDict({"q_proj": nn.Linear(4, 4), "v_proj": nn.Linear(4, 4, bias=False)})

    class Stack(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.ModuleList(block() for _ in range(count))

        def forward(self, x):
            for layer in self.layers:
                x = x + layer.q_proj(x).tanh() * layer.v_proj(x) / count
            return x

    return nn.Sequential(OrderedDict(base_model=nn.Sequential(OrderedDict(model=Stack()))))


def test_roles_add_up_the_blocks_and_shorten_the_log():
    logged, model = [], blocks(3)
    monitor = rla.TraceMonitor(model, F.cross_entropy, log=logged.append, by="role", name="h")
    estimate = monitor.step(batches(1)[0])
    prefix = "base_model.model.layers"
    assert list(estimate.by_role()) == [f"{prefix}.*.q_proj", f"{prefix}.*.v_proj"]
    for kind in ("q_proj", "v_proj"):
        members = [estimate.by_module()[f"{prefix}.{k}.{kind}"] for k in range(3)]
        role, errors = estimate.by_role()[f"{prefix}.*.{kind}"], [m.stderr for m in members]
        assert float(role) == pytest.approx(sum(map(float, members)))
        assert logged[0][f"h_trace/{prefix}.*.{kind}"] == pytest.approx(float(role))
        assert 0.999 * torch.stack(errors).norm() <= role.stderr <= 1.001 * sum(errors)
    totals = {"trace", "stderr", "data_stderr", "smoothed", "smoothed_stderr"}
    assert {key[2:] for key in logged[0] if key.startswith("h/")} == totals
    assert {"step": 0, **monitor.metrics(estimate)} == logged[0]


def test_a_recorded_trace_has_all_that_the_estimate_had():
    estimate = rla.hessian_trace(blocks(2), batches(1), F.cross_entropy, probes=2)
    recorded = RecordedTrace.of(estimate, 0)
    for copied in (recorded, copy.deepcopy(recorded), dataclasses.replace(recorded)):
        for field in dataclasses.fields(estimate):
            found, expected = (getattr(x, field.name) for x in (copied, estimate))
            if field.name == "gauss_newton":
                found, expected = ((x.value, x.stderr) for x in (found, expected))
            assert type(found) is type(expected)
            assert found == expected


def test_records_go_into_pandas_and_json():
    monitor = rla.TraceMonitor(zoo.mlp(), F.cross_entropy, 1, **EVERYTHING)
    first, (x, y) = batches(2)
    estimate = monitor.step(first)
    with pytest.warns(UserWarning, match="missing"):
        monitor.step((x * torch.nan, y))
    records = monitor.records("module")
    assert json.loads(json.dumps(records, allow_nan=False)) == records
    frame = pd.DataFrame(records).set_index("step")
    assert frame.loc[1].isna().all()
    assert frame.loc[0, "trace"] == float(estimate) == pytest.approx(frame.loc[0, "smoothed"])
    assert frame.loc[0, ["trace/0", "trace/2"]].sum() == pytest.approx(float(estimate))
    assert (f"{estimate:8.3f}", f"{estimate}") == (f"{float(estimate):8.3f}", repr(estimate))


def test_a_measurement_of_150_tensors_is_kept_in_under_ten_kilobytes():
    monitor = rla.TraceMonitor(blocks(50), F.cross_entropy)
    trace, journal = monitor.step(batches(1, 2)[0]), monitor._journal
    whole, plain = dataclasses.replace(trace), vars(trace)
    assert len(whole.per_parameter) == 150
    assert not any(isinstance(x, torch.Tensor) for x in plain.values())
    tracemalloc.start()
    held = []
    for step in range(1, 32):
        journal.add(step, RecordedTrace.of(whole, step), {}, None)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[30] - held[0] < 30 * 9000


def test_the_plot_has_a_panel_for_each_quantity_and_hides_nothing():
    model = blocks(5)
    track = ("trace", "sharpness", "preconditioned_sharpness", {"size": lambda m, b: len(b[0])})
    optimizer = torch.optim.SGD(model.parameters(), lr=0.2)
    monitor = rla.TraceMonitor(model, F.cross_entropy, 1, track=track, optimizer=optimizer)
    train(model, batches(2), monitor)
    figure = monitor.plot()
    figure.draw_without_rendering()
    *panels, heat_map, _ = figure.axes
    assert [ax.get_title() for ax in panels[2:]] == [
        "Sharpness",
        "Preconditioned sharpness",
        "size",
    ]
    assert list(panels[3].lines[1].get_ydata()) == pytest.approx([10, 10])
    assert heat_map.get_yticklabels()[1].get_text() == "layers.0.v_proj"
    traces = torch.tensor([float(x) for x in monitor.smoothed[1].by_module().values()])
    shares = heat_map.collections[0].get_array()[:, 1]
    assert list(shares) == pytest.approx((traces / traces.abs().sum()).tolist(), abs=1e-6)
    for legend in filter(None, (ax.get_legend() for ax in panels)):
        box = legend.get_window_extent()
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        assert not any(box.overlaps(ax.bbox) for ax in figure.axes)


@pytest.mark.parametrize(
    "labels",
    [
        {"module._orig_mod.a.0.b": "a.0.b", "module._orig_mod.a.1.b": "a.1.b"},
        {"model.layers.0.q": "layers.0.q", "lm_head": "lm_head"},
        {"base_model.model.x.0.q.lora_A.default": "q.lora_A", "base_model.model.x.0.v": "v"},
        {"net.h.0": "h.0", "net.h.1": "h.1"},
        {"model.fc": "model.fc", "fc": "fc"},
    ],
)
def test_labels_lose_the_wrappers_and_stay_distinct(labels):
    assert short_names(labels) == labels


def test_fixed_data_gets_the_same_draws_each_time():
    def noisy(model, batch):
        return (model(batch[0] * torch.rand(len(batch[0]), 1)) - 1).square().mean()

    model, batch = nn.Linear(4, 1), batches(1)[0]
    fixed = rla.TraceMonitor(model, batch_loss=noisy, every=1, data=batch)
    moving = rla.TraceMonitor(model, batch_loss=noisy, every=1)
    assert float(fixed.step()) == pytest.approx(float(fixed.step()), rel=1e-6)
    assert float(moving.step(batch)) != pytest.approx(float(moving.step(batch)), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"every": 0}, ValueError, "every"),
        ({"track": "sharp"}, ValueError, "track must be one of"),
        ({"track": ()}, ValueError, "track is empty"),
        ({"track": [meddling]}, TypeError, "needs a name"),
        ({"track": {"stderr": meddling}}, ValueError, "another name"),
        ({"track": {"mine": 3}}, TypeError, "maps names to functions"),
        ({"track": "preconditioned_sharpness"}, ValueError, "Pass optimizer="),
        ({"on_error": "ignore"}, ValueError, "on_error"),
        ({"by": "layer"}, ValueError, "by must be"),
    ],
)
def test_wrong_arguments_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        rla.TraceMonitor(zoo.mlp(), F.cross_entropy, **options)
