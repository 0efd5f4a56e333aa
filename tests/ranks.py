"""Running a function on several real processes, joined by gloo over loopback."""

import datetime
import multiprocessing
import os
import sys
import tempfile
import traceback
from pathlib import Path

import cloudpickle
import pytest
import torch
import torch.distributed as dist

TIMEOUT = 300

needs_fully_shard = pytest.mark.skipif(
    not hasattr(torch.cpu.Stream, "record_event"),
    reason=f"fully_shard does not run on a CPU in torch {torch.__version__}",
)


def _work(rank, size, folder, payload):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    torch.manual_seed(0)
    try:
        dist.init_process_group(
            "gloo",
            init_method=f"file://{folder}/store",
            rank=rank,
            world_size=size,
            timeout=datetime.timedelta(seconds=TIMEOUT / 2),
        )
        outcome = (True, cloudpickle.loads(payload)(rank, size))
        dist.barrier()
    except BaseException:
        outcome = (False, traceback.format_exc())
    Path(folder, str(rank)).write_bytes(cloudpickle.dumps(outcome))
    os._exit(0)


def on_ranks(size, function):
    """The results of ``function(rank, size)`` on each of ``size`` new processes.

    The function may be a closure. What it uses of its own test module travels with it.
    """
    context = multiprocessing.get_context("forkserver")
    # Imported once, and not again by every process.
    slow = ["torch._dynamo", "torch.distributed.fsdp", "torch.distributed.tensor", "scipy.linalg"]
    context.set_forkserver_preload([*slow, "pytest", "torch_randnla"])
    cloudpickle.register_pickle_by_value(sys.modules[function.__module__])
    payload = cloudpickle.dumps(function)
    with tempfile.TemporaryDirectory() as folder:
        arguments = [(rank, size, folder, payload) for rank in range(size)]
        processes = [context.Process(target=_work, args=args) for args in arguments]
        for process in processes:
            process.start()
        try:
            for process in processes:
                process.join(TIMEOUT)
                assert process.exitcode == 0, f"A rank hung or crashed: {process.exitcode}"
        finally:
            for process in processes:
                process.kill()
        outcomes = [cloudpickle.loads(Path(folder, str(r)).read_bytes()) for r in range(size)]
    failures = [f"Rank {rank}: {text}" for rank, (ok, text) in enumerate(outcomes) if not ok]
    assert not failures, "\n".join(failures)
    return [result for _, result in outcomes]
