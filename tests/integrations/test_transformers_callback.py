import pytest
import torch
import transformers

import torch_randnla as rla
from tests.ranks import on_ranks

PRECISE = {"curvature": "gauss_newton", "probes": 30}


def language_model():
    torch.manual_seed(0)
    sizes = {"vocab_size": 20, "n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 6}
    config = transformers.GPT2Config(**sizes, initializer_range=0.3, bos_token_id=0, eos_token_id=0)
    return transformers.GPT2LMHeadModel(config)


def texts():
    ids = torch.randint(20, (8, 6), generator=torch.Generator().manual_seed(0))
    labels = ids.masked_fill(torch.arange(6) > torch.arange(1, 9)[:, None], -100)
    return {"input_ids": ids, "labels": labels}


class Reporter(transformers.TrainerCallback):
    def __init__(self):
        self.logs = []

    def on_log(self, args, state, control, logs, **kwargs):
        self.logs.append(dict(logs))


def train(folder, callbacks, steps, resume=None, **options):
    options = {"gradient_accumulation_steps": 2, "save_strategy": "no", **options}
    arguments = transformers.TrainingArguments(
        folder,
        per_device_train_batch_size=4,
        max_steps=steps,
        logging_steps=1,
        use_cpu=True,
        disable_tqdm=True,
        **options,
    )
    rows = [{key: x[k] for key, x in texts().items()} for k in range(8)]
    trainer = transformers.Trainer(
        language_model(), arguments, train_dataset=rows, callbacks=callbacks
    )
    trainer.train(resume)
    return trainer


def assert_first_trace(estimate):
    truth = rla.GaussNewton(language_model().double(), texts()).to_dense().trace()
    assert abs(float(estimate) - truth) < 4 * estimate.stderr < 0.2 * truth


def test_it_logs_the_whole_step_and_leaves_the_run_as_it_was(tmp_path):
    reporter, callback = Reporter(), rla.integrations.TransformersCallback(every=2, **PRECISE)
    plain, watched = (train(tmp_path, c, 3, bf16=True) for c in ([], [reporter, callback]))
    assert all(map(torch.equal, plain.model.parameters(), watched.model.parameters()))
    expected = [float(callback.history[step]) for step in (0, 2)]
    for logs in (reporter.logs, watched.state.log_history):
        assert [
            log["gauss_newton/trace"] for log in logs if "gauss_newton/trace" in log
        ] == expected
        assert sum("loss" in log for log in logs) == 3
    assert_first_trace(callback.history[0])
    assert not watched.model._forward_pre_hooks


def test_two_callbacks_resume_in_another_folder(tmp_path):
    def pair():
        track = "trace", "preconditioned_sharpness"
        make = rla.integrations.TransformersCallback
        return [make(every=2), make(every=2, params="*.ln_f.*", track=track)]

    before, after, alone = pair(), pair(), pair()[:1]
    train(tmp_path, before, 3, save_strategy="steps", save_steps=3)
    trainer = train(tmp_path / "elsewhere", after, 5, resume=str(tmp_path / "checkpoint-3"))
    train(tmp_path, alone, 4, resume=True)
    assert alone[0].monitor.records() == before[0].monitor.records()
    for old, new in zip(before, after, strict=True):
        assert list(new.history) == [0, 2, 4]
        assert new.monitor.records()[:2] == old.monitor.records()
        assert new.history[4].examples == 8
    first, _, last = after[1].monitor.records()
    assert first["preconditioned_sharpness"] is None and last["preconditioned_sharpness"] > 0
    assert last["stability_limit"] == pytest.approx(38 / (5e-5 / 5))
    keys = {key for log in trainer.state.log_history for key in log}
    assert {"hessian/trace", "hessian_2/trace", "hessian_2/stability_limit"} <= keys


def test_two_processes_measure_both_batches(tmp_path):
    def work(rank, size):
        import os

        names = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": size, "LOCAL_WORLD_SIZE": size}
        os.environ.update({name: str(value) for name, value in names.items()})
        os.environ.update(MASTER_ADDR="127.0.0.1", OMP_NUM_THREADS="1")
        callback = rla.integrations.TransformersCallback(**PRECISE)
        train(tmp_path, [callback], 1, gradient_accumulation_steps=1, ddp_backend="gloo")
        return callback.history[0]

    first, second = on_ranks(2, work)
    assert float(first) == float(second)
    assert_first_trace(first)
