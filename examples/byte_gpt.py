"""A small byte-level GPT and its corpus, which the examples and benchmarks share."""

import sysconfig
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn

VOCABULARY = 256


class Block(nn.Module):
    """A pre-norm block: causal self-attention, then a GELU MLP of four times the width."""

    def __init__(self, width, heads):
        super().__init__()
        self.heads = heads
        self.norm1, self.norm2 = nn.LayerNorm(width), nn.LayerNorm(width)
        self.qkv, self.out = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.up, self.down = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)

    def forward(self, x):
        q, k, v = self.qkv(self.norm1(x)).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = F.scaled_dot_product_attention(q, k, v, is_causal=True)
        x = x + self.out(attended.transpose(1, 2).flatten(2))
        return x + self.down(F.gelu(self.up(self.norm2(x))))


class ByteGPT(nn.Module):
    """Maps bytes of shape (batch, length) to next-byte logits of shape (batch, length, 256)."""

    def __init__(self, width=128, depth=2, heads=4, context=64):
        super().__init__()
        self.token_embedding = nn.Embedding(VOCABULARY, width)
        self.position_embedding = nn.Embedding(context, width)
        self.blocks = nn.Sequential(*(Block(width, heads) for _ in range(depth)))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, VOCABULARY, bias=False)

    def forward(self, inputs):
        positions = torch.arange(inputs.shape[1], device=inputs.device)
        x = self.token_embedding(inputs) + self.position_embedding(positions)
        return self.head(self.norm(self.blocks(x)))


def next_byte_loss(logits, targets):
    """The mean cross-entropy over all positions, in nats per byte."""
    return F.cross_entropy(logits.flatten(0, 1), targets.flatten())


def python_source(held_out=False):
    """The top-level modules of Python's standard library, as one uint8 tensor of some 4 MB.

    Every tenth file is left out. `held_out=True` returns those files instead.
    """
    paths = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    chosen = (path for index, path in enumerate(paths) if (index % 10 == 9) == held_out)
    text = bytearray(b"".join(path.read_bytes() for path in chosen))
    return torch.frombuffer(text, dtype=torch.uint8)


def windows(text, count, batch_size=32, context=64, seed=0):
    """A list of `count` batches `(inputs, targets)`, cut from random places in `text`.

    Both have shape (batch_size, context), and the targets are the inputs one byte later.
    """
    generator = torch.Generator().manual_seed(seed)
    starts = torch.randint(len(text) - context, (count, batch_size, 1), generator=generator)
    rows = text[starts + torch.arange(context + 1)].long()
    return [(batch[:, :-1].contiguous(), batch[:, 1:].contiguous()) for batch in rows]
