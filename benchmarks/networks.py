"""The trained networks and the data on which curvature is measured.

`problem(name)` returns ``(model, batches, criterion)``. Trained weights are kept in out/.

The three small networks train for 3 epochs on 5,000 MNIST images, and are measured on 2,048 of them
in batches of 128. They are a 784-512-256-10 ReLU MLP, a CNN of two convolutions, and a transformer
of three blocks and width 64. ResNet-18 trains briefly on Fashion-MNIST and is measured on 512
images. distilgpt2 and SmolLM2 are pretrained, and are measured on 32 and 8 sequences of 32 tokens.
"""

import torch
import torch.nn.functional as F
from torch import nn

from examples.real_data import fashion_mnist, mnist, output_path

SMALL = ("mlp", "cnn", "transformer")


def mlp():
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(784, 512),
        nn.ReLU(),
        nn.Linear(512, 256),
        nn.ReLU(),
        nn.Linear(256, 10),
    )


def cnn():
    return nn.Sequential(
        nn.Conv2d(1, 16, 3, padding=1),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(16, 32, 3, padding=1),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(32 * 7 * 7, 64),
        nn.ReLU(),
        nn.Linear(64, 10),
    )


class Block(nn.Module):
    """Attention is written out, since the peers cannot differentiate the fused kind twice."""

    def __init__(self, width=64, heads=4, hidden=128):
        super().__init__()
        self.heads = heads
        self.norm1, self.norm2 = nn.LayerNorm(width), nn.LayerNorm(width)
        self.qkv, self.out = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.up, self.down = nn.Linear(width, hidden), nn.Linear(hidden, width)

    def forward(self, x):
        q, k, v = self.qkv(self.norm1(x)).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attention = (q @ k.mT / q.shape[-1] ** 0.5).softmax(-1)
        x = x + self.out((attention @ v).transpose(1, 2).flatten(2))
        return x + self.down(F.gelu(self.up(self.norm2(x))))


class Transformer(nn.Module):
    def __init__(self, width=64):
        super().__init__()
        self.embed = nn.Linear(49, width)
        self.position = nn.Parameter(0.02 * torch.randn(1, 16, width))
        self.blocks = nn.Sequential(*(Block(width) for _ in range(3)))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, 10)

    def forward(self, x):
        patches = x.reshape(-1, 4, 7, 4, 7).transpose(2, 3).reshape(-1, 16, 49)
        return self.head(self.norm(self.blocks(self.embed(patches) + self.position)).mean(1))


def resnet18():
    from torchvision.models import resnet18

    model = resnet18(num_classes=10)
    model.conv1 = nn.Conv2d(1, 64, 7, 2, 3, bias=False)
    return model


class Logits(nn.Module):
    """A language model as a plain function to next-token logits, which every peer accepts."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, ids):
        return self.model(ids, use_cache=False).logits.flatten(0, 1)


BUILDERS = {"mlp": mlp, "cnn": cnn, "transformer": Transformer, "resnet18": resnet18}


def untrained(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return BUILDERS[name]()


def train(model, images, labels, epochs):
    optimizer = torch.optim.Adam(model.parameters(), lr=2e-3)
    generator = torch.Generator().manual_seed(0)
    for _ in range(epochs):
        for rows in torch.randperm(len(images), generator=generator).split(64):
            optimizer.zero_grad()
            F.cross_entropy(model(images[rows]), labels[rows]).backward()
            optimizer.step()


def _language_problem(name, sequences, tokens=32, batch_size=8):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    from examples.real_data import english_text

    model = AutoModelForCausalLM.from_pretrained(name, attn_implementation="eager").float()
    ids = AutoTokenizer.from_pretrained(name)(english_text()[:20_000])["input_ids"]
    ids = torch.tensor(ids[: sequences * (tokens + 1)]).view(sequences, -1)
    batches = [(x[:, :-1].contiguous(), x[:, 1:].flatten()) for x in ids.split(batch_size)]
    return Logits(model).eval(), batches, nn.CrossEntropyLoss()


def _with_adapters(model):
    """Fresh LoRA adapters on the query and output projections, and all else frozen."""
    from benchmarks.training.problems import LowRankAdapter

    torch.manual_seed(0)
    for layer in model.requires_grad_(False).model.model.layers:
        attention = layer.self_attn
        attention.q_proj = LowRankAdapter(attention.q_proj)
        attention.o_proj = LowRankAdapter(attention.o_proj)
    return model


def _tiny_problem():
    """An untrained network on random data, which every script's --tiny measures."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(10, 16), nn.ReLU(), nn.Linear(16, 4))
    batches = [(torch.randn(16, 10), torch.randint(4, (16,))) for _ in range(2)]
    return model.eval(), batches, nn.CrossEntropyLoss()


def problem(name):
    """The small networks train for 3 epochs on 5,000 MNIST images, and are measured on 2,048.

    ResNet-18 trains for one epoch on 5,000 Fashion-MNIST images, and is measured on 512.
    """
    if name == "tiny":
        return _tiny_problem()
    if name == "distilgpt2":
        return _language_problem("distilbert/distilgpt2", 32)
    if name.startswith("smollm2"):
        model, *others = _language_problem("HuggingFaceTB/SmolLM2-135M", 8)
        return _with_adapters(model) if name == "smollm2_lora" else model, *others
    large = name == "resnet18"
    images, labels = (x[:5000] for x in (fashion_mnist() if large else mnist()))
    model, path = untrained(name), output_path(f"{name}.pt")
    if path.exists():
        model.load_state_dict(torch.load(path))
    else:
        train(model, images, labels, epochs=1 if large else 3)
        model.zero_grad()
        torch.save(model.state_dict(), path)
    count = 512 if large else 2048
    batches = list(zip(images[:count].split(128), labels[:count].split(128), strict=True))
    return model.eval(), batches, nn.CrossEntropyLoss()
