"""Which parameters take the per-example path, and what is blamed for the others."""

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn

import torch_randnla as rla
from tests.curvature import oracle, zoo
from tests.curvature.enumeration import enumerated
from torch_randnla.autograd.block_search import find_weight_blocks
from torch_randnla.autograd.decompositions import twice_differentiable
from torch_randnla.autograd.graph import Port, graph_of

LENGTHS = torch.tensor([2, 4, 1, 3, 4, 3])


def search(model, loss_of, **options):
    params = oracle.trainable(model)
    with twice_differentiable():
        graph = graph_of(loss_of(model), params)
    with torch.no_grad():
        layout, _, blamed = find_weight_blocks(graph, [zoo.N], range(len(params)), (), **options)
    names = [name for name, p in model.named_parameters() if p.requires_grad]
    return graph, layout, {names[k]: op for k, op in blamed.items()}


@pytest.mark.parametrize(
    ("name", "parameter", "culprit"),
    [
        ("batch_statistics", "0.weight", "NativeBatchNorm"),
        ("contrastive", "0.weight", "Mm"),
        ("two_examples_interact", "a.weight", "Slice"),
        ("weight_norm", "0.parametrizations.weight.original1", "Sum"),
    ],
)
def test_the_operation_to_blame(name, parameter, culprit):
    model, (x, y), criterion = zoo.CASES[name]()
    assert search(model, lambda m: criterion(m(x), y))[2][parameter] == culprit


def test_a_statistic_of_the_batch_is_blamed_and_not_its_consumer():
    def forward(m, x):
        return m.b(((h := m.a(x).tanh()) - h.mean(0)).tanh())

    model = zoo.Net(forward, a=nn.Linear(4, 4), b=nn.Linear(4, 3))
    blamed = search(model, lambda m: m(torch.randn(zoo.N, 4)).square().mean())[2]
    assert blamed == {"a.weight": "Mean", "a.bias": "Mean"}


def test_gradients_alone_pass_through_any_function_of_the_weights():
    model, (x, y), criterion = zoo.CASES["weight_norm"]()
    assert not search(model, lambda m: criterion(m(x), y), second_order=False)[2]
    dense = oracle.dense_gauss_newton(model, x, lambda f: criterion(f, y))
    with enumerated():
        trace = rla.hessian_trace(model, (x, y), criterion, curvature="gauss_newton", probes=2)
    oracle.assert_blocks(trace, oracle.block_traces(model, dense), share=0)


def on_packed_tokens(m, batch):
    packed = nn.utils.rnn.pack_padded_sequence(m.a(batch[0]), LENGTHS, True, False)
    return m.rnn(packed)[0].data.square().mean()


def on_masked_tokens(m, batch):
    states = m.rnn(m.a(batch[0]).transpose(0, 1))[0].transpose(0, 1)
    return states[torch.arange(4) < LENGTHS[:, None]].logsumexp(1).mean()


@pytest.mark.parametrize("loss", [on_packed_tokens, on_masked_tokens])
def test_a_loss_whose_terms_come_in_no_regular_order(loss):
    model = zoo.unsettled(nn.ModuleDict({"a": nn.Linear(2, 2), "rnn": nn.RNN(2, 2, bias=False)}))
    batch = (torch.randn(zoo.N, 4, 2, dtype=torch.float64),)
    dense = oracle.dense_hessian(model, lambda m: loss(m, batch))
    trace = oracle.assert_curvature(dense, model, batch, batch_loss=loss)
    assert set(trace.paths.values()) == {"per_example"}
    # The examples have the batch's own numbers.
    graph, layout, _ = search(model, lambda m: loss(m, batch))
    first = Port(next(op for op in graph.ops if op.kind == "Addmm"), 0)
    owners = layout.examples(first).owners(first.shape).view(zoo.N, 4)
    assert owners[:, 0].tolist() == list(range(zoo.N))


def test_a_function_of_a_weight_that_is_also_a_term_of_the_loss():
    def loss(m, batch):
        scale = m.log_scale.exp()
        return F.mse_loss(m.a(batch[0]) * scale, batch[1]) + 3 * scale.sum()

    model = zoo.unsettled(zoo.Net(None, a=nn.Linear(3, 3), log_scale=torch.randn(3)))
    batch = zoo.reals(), zoo.reals()
    dense = oracle.dense_hessian(model, lambda m: loss(m, batch))
    oracle.assert_curvature(dense, model, batch, batch_loss=loss)


@pytest.mark.parametrize(
    "name", ["functions_of_a_weight", "pruned", "stacked_experts_with_a_capacity"]
)
def test_the_diagonal_entry_by_entry(name):
    model, (x, y), criterion = zoo.CASES[name]()
    dense = oracle.dense_hessian(model, lambda m: criterion(m(x), y))
    with enumerated():
        diagonal = rla.hessian_diagonal(model, (x, y), criterion, probes=2)
    oracle.assert_close(diagonal.value, dense.diagonal())


@pytest.mark.skipif(not hasattr(F, "grouped_mm"), reason="torch has no grouped product")
def test_a_grouped_product_with_an_idle_expert():
    x, w = torch.randn(7, 4), torch.randn(3, 4, 4)
    ends = torch.tensor([2, 2, 7], dtype=torch.int32)
    with twice_differentiable():
        found = F.grouped_mm(x, w, offs=ends)
    torch.testing.assert_close(found, F.grouped_mm(x, w, offs=ends))


def test_mixtral_as_it_runs_by_default():
    sizes = {"vocab_size": 5, "hidden_size": 4, "intermediate_size": 2, "num_hidden_layers": 1}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 1}
    config = transformers.MixtralConfig(**sizes, **heads, num_local_experts=3)
    model, ids = zoo.unsettled(transformers.MixtralForCausalLM(config)), torch.randint(5, (3, 3))
    for name, p in model.named_parameters():
        p.requires_grad_("mlp" in name or "input_layernorm" in name)
    batch = {"input_ids": ids, "labels": ids, "output_router_logits": True}
    with enumerated():
        trace = rla.hessian_trace(model, batch, probes=2)
    # Without torch's grouped product, Transformers has an opaque op of its own.
    assert not (trace.slow_paths and hasattr(torch, "_grouped_mm"))
    # The model's loop over experts shares no code with the grouped product.
    model.set_experts_implementation("eager")
    dense = rla.Hessian(model, batch).to_dense()
    oracle.assert_blocks(trace, oracle.block_traces(model, dense), 1e-5, share=0)
