"""The models and data that the optimizers train."""

import functools
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import nn

from benchmarks import networks
from examples.byte_gpt import ByteGPT, next_byte_loss, python_source, windows
from examples.real_data import fashion_mnist

HELD_OUT_SEED = 99


class Problem(NamedTuple):
    model: Callable  # () -> a new model, from the global generator
    batches: Callable  # (count, seed) -> training batches of (inputs, targets)
    held_out: Callable  # () -> such batches
    criterion: Callable


def gpt(width, batch_size, held_out_batches=16):
    return Problem(
        lambda: ByteGPT(width),
        lambda count, seed: windows(python_source(), count, batch_size, seed=seed),
        lambda: windows(python_source(held_out=True), held_out_batches, seed=HELD_OUT_SEED),
        next_byte_loss,
    )


def llama(width=192, batch_size=16):
    """A model and a corpus on which no choice of the optimizer's was made: Python's manual."""

    def model():
        from transformers import LlamaConfig, LlamaForCausalLM

        sizes = {"hidden_size": width, "intermediate_size": 8 * width // 3, "vocab_size": 256}
        heads = {"num_attention_heads": 6, "num_key_value_heads": 2}
        config = LlamaConfig(**sizes, **heads, num_hidden_layers=3, use_cache=False)
        return networks.Logits(LlamaForCausalLM(config))

    def text(held_out):
        pages = (page for k, page in enumerate(topics.values()) if (k % 10 == 9) == held_out)
        return torch.frombuffer(bytearray("".join(pages).encode()), dtype=torch.uint8)

    return Problem(
        model,
        lambda count, seed: windows(text(False), count, batch_size, seed=seed),
        lambda: windows(text(True), 12, seed=HELD_OUT_SEED),
        lambda logits, targets: F.cross_entropy(logits, targets.flatten()),
    )


def classifier(model, batch_size=64):
    """On Fashion-MNIST, judged on 4,096 test images."""
    data = functools.cache(fashion_mnist)

    def batches(count, seed, train=True):
        images, labels = data(train)
        order = torch.randperm(len(images), generator=torch.Generator().manual_seed(seed))
        rows = order[torch.arange(count * batch_size) % len(order)].view(count, -1)
        return [(images[chosen], labels[chosen]) for chosen in rows]

    return Problem(
        model, batches, lambda: batches(4096 // batch_size, HELD_OUT_SEED, False), F.cross_entropy
    )


class LowRankAdapter(nn.Module):
    """LoRA (Hu et al., 2022) around one of GPT-2's layers, whose weights are inputs by outputs."""

    def __init__(self, base, rank=16):
        super().__init__()
        self.base = base
        self.lora_A = nn.Linear(base.weight.shape[0], rank, bias=False)
        self.lora_B = nn.Linear(rank, base.weight.shape[1], bias=False)
        nn.init.zeros_(self.lora_B.weight)

    def forward(self, x):
        return self.base(x) + self.lora_B(self.lora_A(x))


def lora(batch_size=4, context=32):
    """Adapters on the attention layers of distilgpt2, which learns Python source."""
    name = "distilbert/distilgpt2"

    def model():
        from transformers import AutoModelForCausalLM

        gpt2 = AutoModelForCausalLM.from_pretrained(name).requires_grad_(False)
        for block in gpt2.transformer.h:
            block.attn.c_attn = LowRankAdapter(block.attn.c_attn)
            block.attn.c_proj = LowRankAdapter(block.attn.c_proj)
        return networks.Logits(gpt2).eval()

    @functools.cache
    def tokens(held_out):
        from transformers import AutoTokenizer

        text = python_source(held_out).numpy().tobytes().decode()
        # GPT-2 spends a token on each space of an indentation, which would be most of the text.
        words = " ".join(text.split())
        pieces = [words[start : start + 2000] for start in range(0, len(words), len(words) // 150)]
        ids = AutoTokenizer.from_pretrained(name)(pieces, verbose=False)["input_ids"]
        return torch.tensor([token for piece in ids for token in piece])

    return Problem(
        model,
        lambda count, seed: windows(tokens(False), count, batch_size, context, seed),
        lambda: windows(tokens(True), 4, 12, context, HELD_OUT_SEED),
        lambda logits, targets: F.cross_entropy(logits, targets.flatten()),
    )


PROBLEMS = {
    "gpt-128": gpt(128, 32),
    "gpt-384": gpt(384, 16),
    "llama": llama(),
    "vit": classifier(networks.Transformer),
    "cnn": classifier(networks.cnn),
    "lora": lora(),
    "tiny": gpt(8, 2, held_out_batches=1),
}
