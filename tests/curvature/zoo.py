"""Small models that stand for the kinds that break Hessian libraries.

Each builder returns ``(model, (x, y), criterion)``. FAST names those whose every curved parameter
must take the per-example path.
"""

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

N = 6
CASES, FAST = {}, set()


class Net(nn.Module):
    """A model made of a function and the parts that it uses."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, nn.Parameter(part) if isinstance(part, torch.Tensor) else part)

    def forward(self, *inputs):
        return self.function(self, *inputs)


def unsettled(model):
    """The model in float64, without the gains of one and biases of zero that hide mistakes."""
    model = model.double().eval()
    for name, x in [*model.named_parameters(), *model.named_buffers()]:
        if x.is_floating_point() and not name.endswith(("_u", "_v")):
            x.data += 0.3 * (torch.rand_like(x) if "var" in name else torch.randn_like(x))
    return model


def case(fast=True, shape=(4,), target=None, criterion=None, inputs=None):
    def register(build):
        def make():
            model = unsettled(build())
            x = inputs() if inputs else torch.randn(N, *shape, dtype=torch.float64)
            y = target() if target else torch.randint(3, (N,))
            return model, (x, y), criterion or nn.CrossEntropyLoss()

        CASES[build.__name__] = make
        if fast:
            FAST.add(build.__name__)
        return build

    return register


def mlp(activation=nn.Tanh, outputs=3):
    return nn.Sequential(nn.Linear(4, 5), activation(), nn.Linear(5, outputs))


def reals():
    return torch.rand(N, 3, dtype=torch.float64)


def tokens():
    return torch.randint(5, (N, 4))


@case()
def relu_in_place():
    return mlp(lambda: nn.ReLU(inplace=True))


@case()
def smooth():
    return mlp()


@case(target=lambda: torch.randint(20, (N,)))
def many_classes():
    return mlp(outputs=20)


@case()
def unused_layer():
    return Net(lambda m, x: m.body(x), body=mlp(), spare=nn.Linear(2, 2))


@case()
def frozen_with_adapter():
    def forward(m, x):
        return m.head((m.base(x) + x @ m.down.T @ m.up.T).tanh())

    base = nn.Linear(4, 5).requires_grad_(False)
    return Net(
        forward, base=base, down=torch.randn(2, 4), up=torch.randn(5, 2), head=nn.Linear(5, 3)
    )


@case()
def layer_called_twice():
    return Net(lambda m, x: m.b(m.a(m.a(x).tanh()).tanh()), a=nn.Linear(4, 4), b=nn.Linear(4, 3))


@case()
def relu_layer_called_twice():
    return Net(lambda m, x: m.b(m.a(m.a(x).relu())), a=nn.Linear(4, 4), b=nn.Linear(4, 3))


@case(inputs=tokens, target=tokens)
def tied_embedding():
    def forward(m, ids):
        h = m.mix(m.embed(ids) + m.position(torch.arange(4)[None])).tanh().cumsum(1)
        return F.linear(h, m.embed.weight).mT

    return Net(forward, embed=nn.Embedding(5, 3), position=nn.Embedding(6, 3), mix=nn.Linear(3, 3))


@case(inputs=tokens)
def sparse_embedding():
    embed = nn.Embedding(40, 3, sparse=True)
    return Net(lambda m, ids: m.embed(ids).sum(1).sin(), embed=embed)


@case(inputs=tokens)
def embedding_bag():
    return nn.Sequential(nn.EmbeddingBag(5, 4), nn.Hardsigmoid(), nn.Linear(4, 3))


@case(shape=(2, 4))
def in_place_on_sequences():
    def forward(m, x):
        h = m.a(x)
        h += x
        return m.b(F.relu(m.c(h), inplace=True)).mean(1)

    return Net(forward, a=nn.Linear(4, 4), c=nn.Linear(4, 4), b=nn.Linear(4, 3))


@case(fast=False)
def written_into_a_slice():
    def forward(m, x):
        h = m.a(x)
        h[:, :2] += m.shift
        return m.b(h.tanh())

    return Net(forward, a=nn.Linear(4, 4), b=nn.Linear(4, 3), shift=torch.randn(2))


@case(shape=(2, 6, 6))
def convolutions():
    return nn.Sequential(
        nn.Conv2d(2, 4, 3, padding=1, groups=2),
        nn.BatchNorm2d(4),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(4, 3, (2, 1), dilation=2, stride=(1, 2), padding=(1, 0)),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
    )


@case(shape=(2, 5))
def smooth_convolutions():
    return nn.Sequential(
        nn.Conv1d(2, 4, 3, padding=1, padding_mode="reflect"),
        nn.GroupNorm(2, 4),
        nn.SiLU(),
        nn.ConvTranspose1d(4, 2, 3, stride=2, padding=1, output_padding=1, groups=2),
        nn.InstanceNorm1d(2, affine=True),
        nn.GELU(),
        nn.Conv1d(2, 3, 10),
        nn.Flatten(),
    )


@case(shape=(2, 1, 3, 3, 3))
def frames_in_the_batch_axis():
    def forward(m, x):
        h = m.conv(x.flatten(0, 1)).tanh().reshape(len(x), -1)
        return m.head(h[:, :8])

    return Net(forward, conv=nn.Conv3d(1, 2, 2), head=nn.Linear(8, 3))


def _encoder(**options):
    return nn.TransformerEncoderLayer(4, 2, 4, dropout=0.1, activation="gelu", **options)


@case(shape=(3, 4))
def encoder_layer():
    def forward(m, x):
        x = torch.cat((m.token.expand(len(x), -1, -1), x), 1) + m.position
        return m.layer(x)[:, 0, :3]

    layer = _encoder(batch_first=True)
    return Net(forward, layer=layer, token=torch.randn(1, 1, 4), position=torch.randn(4, 4))


@case(shape=(N, 4))
def time_first_encoder_with_as_many_steps_as_examples():
    return Net(lambda m, x: m.layer(x.transpose(0, 1)).mean(0)[:, :3], layer=_encoder())


@case(shape=(3, 4))
def cross_attention():
    def forward(m, x):
        memory = m.norm(x)
        return m.attention(x[:, :2], memory, memory)[0].sum(1)[:, :3]

    attention = nn.MultiheadAttention(4, 2, batch_first=True)
    return Net(forward, attention=attention, norm=nn.RMSNorm(4))


@case(shape=(3, 4))
def fused_attention():
    def forward(m, x):
        q, k, v = m.qkv(x)[:, None].chunk(3, -1)
        return F.scaled_dot_product_attention(q, k, v, is_causal=True)[torch.arange(len(x)), 0, -1]

    return Net(forward, qkv=nn.Linear(4, 9))


@case(shape=(3, 4))
def lstm():
    return Net(lambda m, x: m.rnn(x)[0][:, -1], rnn=nn.LSTM(4, 3, batch_first=True))


@case(shape=(3, 4))
def gru():
    return Net(lambda m, x: m.rnn(x)[0][:, -1], rnn=nn.GRU(4, 3, batch_first=True))


@case(fast=False)
def weight_norm():
    model = mlp()
    nn.utils.parametrizations.weight_norm(model[0])
    nn.utils.parametrizations.spectral_norm(model[2])
    return model


@case()
def shared_layer_norm():
    return Net(lambda m, x: m.n(m.a(m.n(x)))[:, :3], n=nn.LayerNorm(4), a=nn.Linear(4, 4))


@case(fast=False)
def batch_statistics():
    norm = nn.BatchNorm1d(5, track_running_stats=False)
    return nn.Sequential(nn.Linear(4, 5), norm, nn.ReLU(), nn.Linear(5, 3))


@case(fast=False)
def two_examples_interact():
    def forward(m, x):
        h = m.a(x)
        return m.b(torch.cat((h[:1] + 3 * h[1:2], h[1:])).tanh())

    return Net(forward, a=nn.Linear(4, 4), b=nn.Linear(4, 3))


@case(fast=False, criterion=lambda f, y: F.cross_entropy(f @ f.T, torch.arange(len(f))))
def contrastive():
    return mlp()


@case(target=reals, criterion=nn.MSELoss(reduction="sum"))
def summed_squares():
    return mlp()


@case(target=reals, criterion=nn.BCEWithLogitsLoss(pos_weight=torch.tensor([1.0, 2, 3])))
def binary():
    return mlp()


@case(target=reals, criterion=nn.PoissonNLLLoss())
def poisson():
    return mlp()


@case(target=reals, criterion=nn.L1Loss())
def absolute_error():
    return mlp()


@case(target=reals, criterion=lambda f, y: (f - y).square().log1p().mean())
def not_convex():
    return mlp()


@case(criterion=nn.CrossEntropyLoss(torch.tensor([1.0, 5, 0.2]).double(), label_smoothing=0.2))
def smoothed_and_weighted():
    return mlp(nn.ReLU)


def _focal(f, y):
    nll = F.cross_entropy(f, y, reduction="none")
    return ((1 - (-nll).exp()) ** 2 * nll).mean()


@case(criterion=_focal)
def focal():
    return mlp()


@case(criterion=lambda f, y: (f.logsumexp(1) - f.gather(1, y[:, None])[:, 0]).mean())
def written_out_cross_entropy():
    return mlp(nn.ReLU)


@case(criterion=lambda f, y: F.cross_entropy(f, y) - 2 * F.cross_entropy(f, y.flip(0) * 0))
def loss_with_a_negative_term():
    return mlp()


@case(criterion=nn.NLLLoss())
def ends_in_log_softmax():
    return nn.Sequential(mlp(nn.PReLU), nn.LogSoftmax(1)).apply(
        lambda m: m.requires_grad_(False) if isinstance(m, nn.PReLU) else None
    )


@case()
def einsum_and_temperature():
    def forward(m, x):
        return torch.einsum("ni,oi->no", m.a(x).tanh(), m.w) * m.scale - m.offset

    return Net(
        forward, a=nn.Linear(4, 5), w=torch.randn(3, 5), scale=torch.ones(()), offset=torch.ones(3)
    )


@case()
def complex_modulus():
    return Net(lambda m, x: (m.a(x) * (1 + 2j) + 1j).abs(), a=nn.Linear(4, 3))


@case()
def checkpointed():
    def forward(m, x):
        return m.b(checkpoint(lambda x: m.a(x).tanh(), x, use_reentrant=False))

    return Net(forward, a=nn.Linear(4, 5), b=nn.Linear(5, 3))


def _routed(m, x):
    """The tokens, and the weights and numbers of each one's two experts."""
    h = m.a(x).flatten(0, 1)
    return h, *m.gate(h).softmax(1).topk(2)


def _mixture(experts, **parts):
    def forward(m, x):
        out = experts(m, *_routed(m, x))
        return out.view(len(x), -1, 3).tanh().cumsum(1)[:, -1]

    return Net(forward, a=nn.Linear(2, 2, bias=False), gate=nn.Linear(2, 3, bias=False), **parts)


@case(shape=(2, 2))
def experts_in_a_loop():
    def experts(m, h, weights, chosen):
        out = h.new_zeros(len(h), 3)
        # No token goes to the last expert.
        for k in range(4):
            rows, places = torch.where(chosen == k)
            z = F.linear(h[rows], m.w[k], m.b[k]).sin() * weights[rows, places, None]
            out.index_add_(0, rows, z)
        return out

    return _mixture(experts, w=torch.randn(4, 3, 2), b=torch.randn(4, 3))


@case(shape=(2, 2))
def experts_written_through_a_view():
    def experts(m, h, weights, chosen):
        out = h.new_zeros(len(h) * 3)
        for k, expert in enumerate(m.layers):
            mask = (chosen == k).any(1)
            out.view(-1, 3)[mask] += expert(h[mask]) * weights[chosen == k][:, None]
        return out

    return _mixture(experts, layers=nn.ModuleList(nn.Linear(2, 3, bias=False) for _ in range(3)))


@case(shape=(2, 2))
def stacked_experts_with_a_capacity():
    def experts(m, h, weights, chosen):
        slots = (F.one_hot(chosen[:, 0], 3).cumsum(0) - 1).gather(1, chosen[:, :1])[:, 0]
        buffer = h.new_zeros(3, len(h), 2).index_put((chosen[:, 0], slots), h)
        z = torch.baddbmm(m.b, buffer, m.w).sin()[chosen[:, 0], slots]
        return z * weights[:, :1] + m.c[chosen[:, 1]]

    return _mixture(experts, w=torch.randn(3, 2, 3), b=torch.randn(3, 1, 3), c=torch.randn(3, 3))


@case(shape=(4, 2))
def packed_sequences():
    def forward(m, x):
        packed = nn.utils.rnn.pack_padded_sequence(m.a(x), [2, 4, 1, 3, 4, 2], True, False)
        states, last = m.rnn(packed)
        return nn.utils.rnn.pad_packed_sequence(states, True)[0].sum(1)[:, :3] + last[1, :, :1]

    rnn = nn.RNN(2, 2, bidirectional=True)
    return Net(forward, a=nn.Linear(2, 2), rnn=rnn)


@case(shape=(3, 2))
def batch_of_graphs():
    def forward(m, x):
        order = torch.arange(3 * N).view(N, 3).T.flatten().flip(0)
        h, graphs = m.a(x.flatten(0, 1)[order]).tanh(), order // 3
        linked = (graphs[:, None] == graphs).to(h)
        h = m.b(torch.sparse.mm(linked.to_sparse(), h) + linked.tril() @ h).sin()
        return h.new_zeros(N, 3).scatter_add(0, graphs[:, None].expand_as(h), h)

    return Net(forward, a=nn.Linear(2, 2), b=nn.Linear(2, 3))


@case(shape=(2, 3))
def functions_of_a_weight():
    def forward(m, x):
        h = (m.a(x) * (1 + m.gain)).tanh() * -m.log_rate.exp()
        h = torch.lerp(h, h.sin(), m.mix.sigmoid()) / m.temperature
        return (h * m.log_rate.cos() @ (m.masked * torch.ones(3, 3).tril())).sum(1)

    vectors = {name: torch.randn(3) for name in ("gain", "log_rate", "mix")}
    parts = {"temperature": torch.full((), 2.0), "masked": torch.randn(3, 3)}
    return Net(forward, a=nn.Linear(3, 3, bias=False), **vectors, **parts)


@case(shape=(2, 2))
def gathered_position_biases():
    def forward(m, x):
        offsets = torch.arange(3)[:, None] - torch.arange(3) + 2
        x = torch.cat((m.token.repeat(len(x), 1, 1), x), 1)
        x = x + F.interpolate(m.coarse, 3, mode="linear").mT
        for bias in (m.table[offsets].tanh(), m.buckets(offsets // 2)[..., 0]):
            x = (x @ x.mT + bias).softmax(-1) @ x
        return x @ m.pool

    parts = {"token": torch.randn(1, 1, 2), "coarse": torch.randn(1, 2, 2), "pool": torch.randn(2)}
    return Net(forward, table=torch.randn(5), buckets=nn.Embedding(3, 1), **parts)


@case()
def merged_adapter_and_weight_on_the_left():
    def forward(m, x):
        h = F.linear(x, m.base + m.up @ m.down).tanh()
        return (m.left @ h.T).T

    shapes = {"base": (2, 4), "up": (2, 1), "down": (1, 4), "left": (3, 2)}
    return Net(forward, **{name: torch.randn(shape) for name, shape in shapes.items()})


@case(shape=(2, 3))
def pruned():
    def forward(m, x):
        h = F.conv1d(x, m.kernel * torch.tensor([[0.0, 2.0], [1.0, -1.0]])).tanh().flatten(1)
        return F.linear(h, m.w.masked_fill(torch.eye(3, 4, dtype=torch.bool), 0))

    return Net(forward, kernel=torch.randn(2, 2, 2), w=torch.randn(3, 4))


@case()
def sparse_features():
    def forward(m, x):
        x = x * (x > 0)
        return (m.a(x.to_sparse()) + torch.sparse.mm(x.flip(1).to_sparse(), m.w)).tanh()

    return Net(forward, a=nn.Linear(4, 3), w=torch.randn(4, 3))
