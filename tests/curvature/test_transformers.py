"""Stock Transformers models, at a size where differences of gradients can check them."""

import pytest
import torch
import transformers

import torch_randnla as rla
from tests.curvature import oracle, zoo

SIZES = {"vocab_size": 20, "hidden_size": 4, "num_hidden_layers": 1, "num_attention_heads": 2}
MODELS = {
    "gpt2": lambda: transformers.GPT2LMHeadModel(
        transformers.GPT2Config(**SIZES, n_positions=5, n_inner=4, bos_token_id=0, eos_token_id=0)
    ),
    "llama": lambda: transformers.LlamaForCausalLM(
        transformers.LlamaConfig(**SIZES, intermediate_size=4, num_key_value_heads=1)
    ),
    "bert": lambda: transformers.BertForSequenceClassification(
        transformers.BertConfig(**SIZES, intermediate_size=4, max_position_embeddings=5)
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_padded_batches_with_the_models_own_loss(name):
    model = zoo.unsettled(MODELS[name]())
    ids = torch.randint(1, 20, (6, 5))
    mask = (torch.arange(5) < torch.tensor([5, 2, 4, 5, 3, 5])[:, None]).long()
    labels = torch.randint(2, (6,)) if name == "bert" else ids.masked_fill(mask == 0, -100)
    whole = {"input_ids": ids, "attention_mask": mask, "labels": labels}
    data = [{key: x[part] for key, x in whole.items()} for part in (slice(4), slice(4, 6))]
    v = torch.randn(sum(p.numel() for p in model.parameters()), dtype=torch.float64)
    # These models take their loss or their norms in float32, which limits the step.
    sides = [oracle.moved(model, step * v) for step in (3e-4, -3e-4)]
    up, down = (oracle.flat_gradient(m(**whole).loss, oracle.trainable(m)) for m in sides)
    dense = rla.Hessian(model, whole).to_dense()
    oracle.assert_close(dense @ v, (up - down) / 6e-4, 3e-3)
    assert not oracle.assert_curvature(dense, model, whole, tolerance=1e-5).slow_paths
    model.train().gradient_checkpointing_enable()
    estimate = rla.hessian_trace(model, data, rtol=1e-4, seed=0)
    oracle.assert_blocks(estimate, oracle.block_traces(model, dense), 1e-3, share=0.01)
    assert not estimate.slow_paths
    assert rla.hessian_trace(model, data, curvature="gauss_newton", probes=2).value > 0
