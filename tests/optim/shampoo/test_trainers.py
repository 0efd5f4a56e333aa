"""The optimizer under the real Transformers Trainer, Lightning and Accelerate."""

import accelerate
import lightning
import pytest
import torch
import transformers
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tests.optim.shampoo.problems import batch, flat, network, shampoo
from torch_randnla.optim import SketchedShampoo

pytestmark = pytest.mark.filterwarnings("ignore:.*(workers|LeafSpec|Checkpoint directory)")
CLIP = 0.05  # Below the norm of every gradient.
HALVES = [half for step in range(4) for half in batch(step).chunk(2)]


def clipped_loop():
    model = network()
    optimizer = shampoo(model)
    for step in range(4):
        optimizer.zero_grad()
        model(batch(step)).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), CLIP)
        optimizer.step()
    return flat(model)


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = network()

    def training_step(self, ids):
        return self.net(ids)

    def configure_optimizers(self):
        return shampoo(self)


def test_lightning_accumulates_clips_and_resumes(tmp_path):
    def fit(epochs, halves, checkpoint=None):
        quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_epochs=epochs,
            accumulate_grad_batches=2,
            gradient_clip_val=CLIP,
            **dict.fromkeys(quiet, False),
        )
        trainer.fit(Module(), DataLoader(halves, batch_size=None), ckpt_path=checkpoint)
        return trainer

    fit(1, HALVES[:4]).save_checkpoint(tmp_path / "half.ckpt")
    assert_close(flat(fit(2, HALVES[4:], tmp_path / "half.ckpt").model), clipped_loop())


def test_accelerate_accumulates_clips_and_resumes(tmp_path):
    for resume, halves in enumerate((HALVES[:4], HALVES[4:])):
        accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2)
        model = network()
        model, optimizer = accelerator.prepare(model, shampoo(model))
        if resume:
            accelerator.load_state(tmp_path)
        for ids in halves:
            with accelerator.accumulate(model):
                accelerator.backward(model(ids))
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), CLIP)
                optimizer.step()
                optimizer.zero_grad()
        accelerator.save_state(tmp_path)
    assert_close(flat(model), clipped_loop())


@pytest.mark.parametrize("by_class", [False, True])
def test_the_transformers_trainer_learns_and_resumes(tmp_path, by_class):
    rows = torch.arange(6) + torch.arange(8)[:, None]

    def fit(resume=None):
        torch.manual_seed(0)
        sizes = {"vocab_size": 20, "n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 6}
        config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)
        model = transformers.GPT2LMHeadModel(config)
        arguments = transformers.TrainingArguments(
            tmp_path,
            per_device_train_batch_size=4,
            gradient_accumulation_steps=2,
            max_steps=6,
            save_steps=3,
            logging_steps=1,
            use_cpu=True,
            disable_tqdm=True,
            report_to=[],
        )
        given = {"optimizers": (SketchedShampoo(model.named_parameters(), lr=0.03), None)}
        if by_class:
            given = {"optimizer_cls_and_kwargs": (SketchedShampoo, {"lr": 0.03})}
        data = [{"input_ids": row, "labels": row} for row in rows]
        trainer = transformers.Trainer(model, arguments, train_dataset=data, **given)
        trainer.train(resume_from_checkpoint=resume)
        return trainer

    first = fit()
    losses = [entry["loss"] for entry in first.state.log_history if "loss" in entry]
    assert losses[-1] < losses[0] - 0.1
    assert "matrix" in first.optimizer.param_groups[0]["routes"]
    assert torch.equal(flat(fit(str(tmp_path / "checkpoint-3")).model), flat(first.model))
