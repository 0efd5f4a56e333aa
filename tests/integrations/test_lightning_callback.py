import csv

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassStatScores

import torch_randnla as rla
from tests.curvature import oracle
from tests.ranks import on_ranks

QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


class Classifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Dropout(), nn.Linear(5, 3))
        self.scores, self.losses = MulticlassStatScores(3), []

    def training_step(self, batch, batch_idx):
        logits = self.net(batch[0])
        loss = F.cross_entropy(logits, batch[1])
        self.scores.update(logits, batch[1])
        self.losses.append(loss.item())
        self.log("loss", loss)
        return {"loss": loss}

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def data():
    x = torch.randn(48, 4, generator=torch.Generator().manual_seed(0))
    return x, x[:, :3].argmax(1)


def first_hessian(count):
    net, (x, y) = Classifier().net.double().eval(), data()
    return oracle.dense_hessian(net, lambda m: F.cross_entropy(m(x[:count].double()), y[:count]))


def fit(folder, callbacks, steps, resume=None, kind=Classifier, **options):
    module = kind()
    logger = CSVLogger(folder)
    options = {"enable_checkpointing": False, "log_every_n_steps": 1, **QUIET, **options}
    trainer = L.Trainer(logger=logger, callbacks=callbacks, max_steps=steps, **options)
    trainer.fit(module, DataLoader(TensorDataset(*data()), 8), ckpt_path=resume)
    return trainer, module


def test_it_logs_and_leaves_the_run_as_it_was(tmp_path):
    callback = rla.integrations.LightningCallback(every=2, probes=100)
    runs = [fit(tmp_path, c, 5, accumulate_grad_batches=2) for c in ([], [callback])]
    plain, watched = (
        ([p.tolist() for p in m.parameters()], m.losses, m.scores.compute().tolist())
        for _, m in runs
    )
    assert watched == plain
    with open(f"{runs[1][0].logger.log_dir}/metrics.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["hessian/trace"]]
    logged = {int(row["step"]): float(row["hessian/trace"]) for row in rows}
    assert logged == {step: float(callback.history[step]) for step in (0, 2, 4)}
    truth = first_hessian(8).trace()
    assert abs(logged[0] - truth) < min(4 * callback.history[0].stderr, oracle.SHARE * truth)


def test_two_callbacks_keep_their_own_keys_and_histories(tmp_path):
    def pair():
        track = "trace", "preconditioned_sharpness"
        make = rla.integrations.LightningCallback
        return [make(every=4), make(every=3, params="net.3", track=track)]

    before, after = pair(), pair()
    trainer, _ = fit(tmp_path, before, 6)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    trainer, _ = fit(tmp_path / "elsewhere", after, 9, resume=tmp_path / "a.ckpt")
    assert [list(callback.history) for callback in after] == [[0, 4, 8], [0, 3, 6]]
    for old, new in zip(before, after, strict=True):
        assert new.monitor.records()[:2] == old.monitor.records()
    # The first has the key under which a lone callback's state has always been stored.
    stored = torch.load(tmp_path / "a.ckpt")["callbacks"]
    assert stored[pair()[0].state_key] is stored["LightningCallback"]
    with open(f"{trainer.logger.log_dir}/metrics.csv") as file:
        (row,) = (row for row in csv.DictReader(file) if row["hessian_2/trace"])
    assert float(row["hessian_2/stability_limit"]) == pytest.approx(2 / 0.1)
    assert not row["hessian/trace"]


def test_a_skipped_batch_is_missing_and_training_goes_on(tmp_path):
    class Skipping(Classifier):
        def training_step(self, batch, batch_idx):
            return None if batch_idx % 4 == 0 else super().training_step(batch, batch_idx)

    callback = rla.integrations.LightningCallback(every=2)
    with pytest.warns(UserWarning, match="monitor's trace failed.*returned None"):
        trainer, _ = fit(tmp_path, [callback], 5, kind=Skipping)
    assert trainer.global_step == 5
    assert (list(callback.history), list(callback.monitor.missing)) == ([2], [0, 4])


def test_manual_optimization_and_wrong_arguments_are_refused():
    module = Classifier()
    module.automatic_optimization = False
    with pytest.raises(ValueError, match="manual optimization"):
        rla.integrations.LightningCallback().on_train_start(None, module)
    with pytest.raises(TypeError, match="evry"):
        rla.integrations.LightningCallback(evry=3)


def test_two_processes_measure_both_batches(tmp_path):
    def work(rank, size):
        from lightning.pytorch.plugins.environments import LightningEnvironment

        class Started(LightningEnvironment):
            creates_processes_externally = True

            def local_rank(self):
                return rank

        callback = rla.integrations.LightningCallback(every=2, probes=100)
        options = {"strategy": "ddp", "devices": size, "plugins": Started()}
        fit(tmp_path, [callback], 3, use_distributed_sampler=True, **options)
        return callback.history

    first, second = on_ranks(2, work)
    assert [float(e) for e in first.values()] == [float(e) for e in second.values()]
    net, (x, y) = Classifier().net.double().eval(), data()
    shares = (torch.utils.data.DistributedSampler(x, 2, rank) for rank in range(2))
    rows = [k for share in shares for k in list(share)[:8]]
    dense = oracle.dense_hessian(net, lambda m: F.cross_entropy(m(x[rows].double()), y[rows]))
    assert abs(float(first[0]) - dense.trace()) < min(
        4 * first[0].stderr, oracle.SHARE * dense.trace()
    )
