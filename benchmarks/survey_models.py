"""Small models of today's architectures, each trained briefly, with data to measure them on.

They have two layers and widths of 32 to 64. Text is the bytes of the Python language reference in
rows of 32, and images are Fashion-MNIST padded to 32×32.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import nn

from examples.byte_gpt import ByteGPT, next_byte_loss, python_source, windows
from examples.real_data import fashion_mnist, output_path

BATCH, LENGTH, STEPS, VOCABULARY = 16, 32, 60, 128
MASK, END = 1, VOCABULARY - 1
GARMENTS = "top trouser pullover dress coat sandal shirt sneaker bag boot"


class Problem(NamedTuple):
    """``batch(i)`` is batch number i, and ``loss(model, batch)`` its loss."""

    model: nn.Module
    batch: Callable[[int], Any]
    loss: Callable[[nn.Module, Any], torch.Tensor]


def _rng(i):
    return torch.Generator().manual_seed(i)


@functools.cache
def _all_rows():
    from pydoc_data.topics import topics

    text = " ".join(" ".join(topics[name] for name in sorted(topics)).split())
    rows = torch.tensor(list(text.encode("ascii", "ignore"))).unfold(0, LENGTH, LENGTH)
    return rows[torch.randperm(len(rows), generator=_rng(0))]


@functools.cache
def _all_images():
    images, labels = fashion_mnist(train=False)
    return F.pad(images, (2, 2, 2, 2)), labels


def _rows(i):
    return _all_rows()[BATCH * i : BATCH * (i + 1)]


def _images(i):
    return tuple(x[BATCH * i : BATCH * (i + 1)].clone() for x in _all_images())


def _lengths(i):
    return torch.randint(LENGTH // 4, LENGTH + 1, (BATCH,), generator=_rng(i))


def _own_loss(model, batch):
    return model(**batch).loss


def _classifier(name, **settings):
    import timm

    model = timm.create_model(name, in_chans=1, num_classes=10, **settings)
    return Problem(model, _images, lambda model, batch: F.cross_entropy(model(batch[0]), batch[1]))


def resnet():
    return _classifier("resnet10t", channels=(32, 32, 64, 64), stem_width=16)


def convnext():
    return _classifier("convnext_atto", depths=(1, 1, 1, 1), dims=(32, 32, 64, 64))


def vit():
    sizes = {"img_size": 32, "patch_size": 8, "embed_dim": 64, "depth": 2, "num_heads": 4}
    return _classifier("vit_tiny_patch16_224", **sizes)


def efficientnet():
    return _classifier("test_efficientnet")


def swin():
    sizes = {"img_size": 32, "window_size": 4, "embed_dim": 32, "depths": (2, 2)}
    return _classifier("swin_tiny_patch4_window7_224", num_heads=(2, 4), drop_path_rate=0, **sizes)


_SIZES = {
    "vocab_size": VOCABULARY,
    "hidden_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
}


def _causal(kind, **settings):
    import transformers

    config = getattr(transformers, kind + "Config")(
        **_SIZES, **settings, use_cache=False, bos_token_id=0, eos_token_id=END
    )
    model = transformers.AutoModelForCausalLM.from_config(config)
    return Problem(model, lambda i: {"input_ids": _rows(i), "labels": _rows(i)}, _own_loss)


def gpt2():
    return _causal("GPT2", n_positions=LENGTH)


def llama():
    return _causal("Llama", intermediate_size=128, num_key_value_heads=2)


def gemma2():
    sizes = {"head_dim": 16, "query_pre_attn_scalar": 16}
    return _causal("Gemma2", intermediate_size=128, num_key_value_heads=2, **sizes)


def mixtral():
    return _causal("Mixtral", intermediate_size=128, num_key_value_heads=2, num_local_experts=4)


def t5():
    from transformers import T5Config, T5ForConditionalGeneration

    def batch(i):
        first, second = _rows(i).chunk(2, dim=1)
        return {"input_ids": first.contiguous(), "labels": second.contiguous()}

    config = T5Config(**_SIZES, d_kv=16, d_ff=128, num_decoder_layers=2, decoder_start_token_id=0)
    return Problem(T5ForConditionalGeneration(config), batch, _own_loss)


def bert():
    from transformers import BertConfig, BertForMaskedLM

    def batch(i):
        kept = torch.arange(LENGTH) < _lengths(i)[:, None]
        hidden = kept & (torch.rand(BATCH, LENGTH, generator=_rng(-i - 1)) < 0.15)
        ids, labels = (_rows(i) * kept).masked_fill(hidden, MASK), _rows(i).where(hidden, -100)
        return {"input_ids": ids, "attention_mask": kept.long(), "labels": labels}

    config = BertConfig(**_SIZES, intermediate_size=128, max_position_embeddings=LENGTH)
    return Problem(BertForMaskedLM(config), batch, _own_loss)


def lstm():
    def loss(model, batch):
        ids, lengths = batch
        embed, recur, predict = model
        packed = nn.utils.rnn.pack_padded_sequence(embed(ids), lengths - 1, True, False)
        states, _ = nn.utils.rnn.pad_packed_sequence(recur(packed)[0], True, 0.0, LENGTH - 1)
        targets = ids[:, 1:].where(torch.arange(1, LENGTH) < lengths[:, None], -100)
        return F.cross_entropy(predict(states).flatten(0, 1), targets.flatten())

    layers = nn.Embedding(VOCABULARY, 32), nn.LSTM(32, 64, 2), nn.Linear(64, VOCABULARY)
    return Problem(nn.ModuleList(layers), lambda i: (_rows(i), _lengths(i)), loss)


def clip():
    from transformers import CLIPConfig, CLIPModel

    captions = torch.tensor([[*f"a {name:9}".encode(), END] for name in GARMENTS.split()])

    def batch(i):
        images, labels = _images(i)
        return {"input_ids": captions[labels], "pixel_values": images}

    sizes = {**_SIZES, "hidden_size": 32, "intermediate_size": 64}
    text = {"max_position_embeddings": 16, "bos_token_id": 0, "eos_token_id": END}
    vision = {"image_size": 32, "patch_size": 8, "num_channels": 1}
    config = CLIPConfig(text_config=sizes | text, vision_config=sizes | vision, projection_dim=32)
    return Problem(CLIPModel(config), batch, lambda m, batch: m(**batch, return_loss=True).loss)


def graph_network():
    """A batch is one graph of 500 nodes, each of which has a class."""

    def batch(i):
        rng = _rng(i)
        classes = torch.randint(5, (500,), generator=rng)
        features = torch.randn(500, 32, generator=rng) + 1.5 * F.one_hot(classes, 32)
        return features, torch.randint(500, (2, 2500), generator=rng), classes

    def loss(model, batch):
        x, (receivers, senders), classes = batch
        for k, layer in enumerate(model):
            x = layer(x.relu() if k else x)
            x = x + torch.zeros_like(x).index_add(0, receivers, 0.2 * x[senders])
        return F.cross_entropy(x, classes)

    layers = nn.Linear(32, 64), nn.Linear(64, 64), nn.Linear(64, 5)
    return Problem(nn.ModuleList(layers), batch, loss)


def byte_gpt():
    """Not of the survey: a GPT of width 128 on Python's source, in batches of 32 rows of 64."""
    batches = windows(python_source(), 32 + _SCHEDULES["byte_gpt"][0])
    return Problem(ByteGPT(), batches.__getitem__, lambda m, b: next_byte_loss(m(b[0]), b[1]))


#: The steps and the learning rate of a problem that does not take the usual ones.
_SCHEDULES = {"byte_gpt": (300, 6e-3)}
_MAKERS = resnet, convnext, vit, efficientnet, swin, gpt2, llama, gemma2, t5, mixtral, bert, lstm
MODELS = {make.__name__: make for make in (*_MAKERS, clip, graph_network)}


def trained(name, steps=None):
    """The problem after some steps of AdamW, on batches that are not among the first 32."""
    torch.manual_seed(0)
    usual, rate = _SCHEDULES.get(name, (STEPS, 2e-3))
    steps = steps or usual
    problem, path = (
        (MODELS | {"byte_gpt": byte_gpt})[name](),
        output_path(f"survey-{name}-{steps}.pt"),
    )
    model = problem.model
    if path.exists():
        model.load_state_dict(torch.load(path))
    else:
        optimizer = torch.optim.AdamW(model.parameters(), rate)
        for i in range(32, 32 + steps):
            optimizer.zero_grad()
            problem.loss(model, problem.batch(i)).backward()
            optimizer.step()
        torch.save(model.state_dict(), path)
    model.eval().zero_grad()
    return problem
