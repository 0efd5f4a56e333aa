"""A step is unseen by other threads, and an interrupt leaves it taken or not taken."""

import contextlib
import signal
import sys
import threading

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.optim.problems import ALL, NEWTONS, flat, mse, network, regression, train
from torch_randnla.optim import Preconditioned

X, y = regression(40)


@contextlib.contextmanager
def helper_thread(work):
    """Yields a function that lets a lasting thread do ``work`` once, and waits for that."""
    asked, done, stop = threading.Semaphore(0), threading.Semaphore(0), threading.Event()

    def serve():
        while asked.acquire() and not stop.is_set():
            work()
            done.release()

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield lambda: asked.release() or done.acquire()
    finally:
        stop.set()
        asked.release()
        thread.join()


@pytest.mark.parametrize("make", ALL.values(), ids=ALL)
def test_another_thread_keeps_its_buffers_and_its_random_numbers(make):
    model, other = network(nn.BatchNorm1d(5), nn.Dropout(0.3)), nn.BatchNorm1d(4).double()
    numbers, masks = [], []
    model[2].register_forward_hook(lambda module, inputs, output: masks.append(output == 0))

    def work():
        other(X)
        numbers.append(float(torch.rand((), dtype=torch.float64)))

    with helper_thread(work) as interleave:

        def closure():
            assert not nn.modules.module._global_forward_pre_hooks
            interleave()
            return mse(model, X, y)()

        optimizer = make(model.parameters())
        if isinstance(optimizer, Preconditioned):
            optimizer.curvature_loss = closure
        optimizer.step(closure)
    assert other.num_batches_tracked == len(numbers) == len(set(numbers)) > 1
    assert model[1].num_batches_tracked == 1
    assert all(torch.equal(mask, masks[1]) for mask in masks[1:])


def test_an_idle_thread_changes_no_step():
    results = []
    for context in (contextlib.nullcontext(), helper_thread(lambda: None)):
        model = network(nn.Dropout(0.3))
        with context:
            train(ALL["NewtonSketch"](model.parameters(), seed=0), mse(model, X, y), 2)
        results.append((flat(model), torch.rand(3)))
    assert_close(*results, atol=0, rtol=0)


def test_buffers_are_found_when_forward_is_called_directly():
    model = network(nn.BatchNorm1d(5))
    NEWTONS["NystromNewton"](model.parameters()).step(
        mse(lambda x: model[3](model[1].forward(model[0](x))), X, y)
    )
    assert model[1].num_batches_tracked == 1


@contextlib.contextmanager
def ctrl_c_at(moment):
    """Sends SIGINT at that line of the optimizers' code. Yields a list that counts the lines."""
    lines = []

    def trace(frame, event, argument):
        if "/optim/" not in frame.f_code.co_filename:
            return None
        if event == "line":
            lines.append(None)
            if len(lines) == moment:
                signal.raise_signal(signal.SIGINT)
        return trace

    handler, tracer = signal.signal(signal.SIGINT, signal.default_int_handler), sys.gettrace()
    sys.settrace(trace)
    try:
        yield lines
    finally:
        sys.settrace(tracer)
        assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler


@pytest.mark.parametrize("name", ["LevenbergMarquardt", "Preconditioned"])
def test_ctrl_c_leaves_the_step_taken_or_not_taken(name):
    def start():
        model = network()
        optimizer = ALL[name](model.parameters(), seed=0)
        optimizer.step(mse(model, X, y))
        return model, optimizer

    model, optimizer = start()
    path = [flat(model)]
    with ctrl_c_at(None) as lines:
        optimizer.step(mse(model, X, y))
    path.append(flat(model))
    optimizer.step(mse(model, X, y))
    path.append(flat(model))
    count = len(lines)
    for moment in (*range(7, count, count // 20), *range(count - 120, count, 6)):
        model, optimizer = start()
        with pytest.raises(KeyboardInterrupt), ctrl_c_at(moment):
            optimizer.step(mse(model, X, y))
        assert torch.is_grad_enabled()
        taken = optimizer.state_dict()["curvature"]["step"] - 1
        assert torch.equal(flat(model), path[taken])
        optimizer.step(mse(model, X, y))
        assert torch.equal(flat(model), path[taken + 1])


def test_running_out_of_memory_in_the_wrapped_step_restores_the_weights():
    model = network()
    sgd = torch.optim.SGD(model.parameters(), lr=0.1)

    def fail(*arguments):
        raise torch.OutOfMemoryError("out of memory")

    sgd.register_step_post_hook(fail)
    with pytest.raises(torch.OutOfMemoryError):
        Preconditioned(sgd).step(mse(model, X, y))
    assert torch.equal(flat(model), flat(network()))
