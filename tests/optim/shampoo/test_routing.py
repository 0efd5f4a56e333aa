"""Which parameters of real architectures are preconditioned, and how much state that takes."""

import pytest
import torch
import transformers
from torch import nn

from examples.byte_gpt import ByteGPT
from torch_randnla.optim import SketchedShampoo


def routes(model, named=True):
    """The route of each parameter that is no vector."""
    optimizer = SketchedShampoo(model.named_parameters() if named else model.parameters())
    pairs = zip(model.named_parameters(), optimizer.param_groups[0]["routes"], strict=True)
    return {name.removesuffix(".weight"): route for (name, p), route in pairs if p.ndim > 1}


def left_to_adamw(model, named=True):
    return {name for name, route in routes(model, named).items() if route == "adamw"}


def causal_model(kind, **sizes):
    config = transformers.AutoConfig.for_model(kind, num_hidden_layers=1, **sizes)
    with torch.device("meta"):
        return transformers.AutoModelForCausalLM.from_config(config)


@pytest.mark.parametrize("named", [True, False])
def test_full_size_language_models(named):
    tables = {"model.embed_tokens", "lm_head"}
    assert left_to_adamw(causal_model("llama"), named) == tables
    mixtral = routes(causal_model("mixtral"), named)
    assert {route for name, route in mixtral.items() if "experts" in name} <= {"stack"}
    assert {name for name, route in mixtral.items() if route == "adamw"} == tables
    # The output layer is tied, so the last matrix is a hidden one.
    positions = {"transformer.wpe"} if named else set()
    assert left_to_adamw(causal_model("gpt2"), named) == {"transformer.wte"} | positions


def test_small_vocabularies_are_known_by_name_and_the_output_layer_by_its_place():
    assert left_to_adamw(ByteGPT(8)) == {"token_embedding", "position_embedding", "head"}
    assert left_to_adamw(ByteGPT(8), named=False) == {"head"}
    tied = causal_model("gpt2", vocab_size=50)
    assert left_to_adamw(tied) == {"transformer.wte", "transformer.wpe"}


def test_a_vision_transformer():
    config = transformers.ViTConfig(num_hidden_layers=1, num_labels=10)
    with torch.device("meta"):
        model = transformers.ViTForImageClassification(config)
    tables = {"vit.embeddings.cls_token", "vit.embeddings.position_embeddings", "classifier"}
    assert left_to_adamw(model) == tables


def test_convolutions_lone_layers_and_overrides():
    layers = nn.Conv2d(3, 8, 3), nn.Conv1d(64, 64, 5), nn.Conv1d(64, 64, 33, groups=64)
    model = nn.Sequential(*layers, nn.Linear(8, 4))
    assert list(routes(model).values()) == ["matrix"] * 3 + ["adamw"]
    assert routes(nn.Linear(5, 3)) == {"weight": "matrix"}
    groups = [
        {"params": model[:2].parameters(), "route": "adamw"},
        {"params": model[2:].parameters(), "route": "matrix"},
    ]
    chosen = [group["routes"] for group in SketchedShampoo(groups).param_groups]
    assert chosen == [["adamw"] * 4, ["matrix", "adamw"] * 2]


@pytest.mark.parametrize("width", [128, 384, 4096])
def test_the_state_is_smaller_than_adamws(width):
    with torch.device("meta"):
        model = ByteGPT(width, depth=1)
    optimizer = SketchedShampoo(model.named_parameters())
    optimizer.step()
    tensors = [
        v for state in optimizer.state.values() for v in state.values() if torch.is_tensor(v)
    ]
    weights = sum(p.numel() for p in model.parameters())
    assert weights < sum(t.numel() for t in tensors) < 2 * weights
