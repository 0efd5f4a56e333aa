"""The Kronecker-factored approximation as a linear operator, with its inverse and determinant."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_randnla.autograd.model_state import seeded
from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.precision import cast_like, eps, full_precision, sum_in_double
from torch_randnla.core.random import Seed, resolve_seed
from torch_randnla.core.undo import undoing
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.kronecker.fitting import Fit
from torch_randnla.curvature.kronecker.layers import Layer
from torch_randnla.curvature.model_operator import ModelOperator
from torch_randnla.curvature.objective import BatchLoss, Criterion, Objective
from torch_randnla.curvature.passes import DataLoss
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.diagonal import DiagonalOperator, diagonal_entries
from torch_randnla.solvers.solve import solve

#: A block whose shift changes from entry to entry is formed, if it has at most so many rows.
_LARGEST_DENSE = 4096

Shift = float | Tensor | LinearOperator


class _Shift:
    """A shift, as a number for each parameter and what the entries add to that.

    Attributes:
        levels: The number for each parameter.
        entries: The whole diagonal; None if one number was given.
        uneven: The layers on whose parameters it is not constant.
    """

    def __init__(self, K: "KroneckerFactored", value: Shift) -> None:
        self.entries, self.uneven = diagonal_entries("shift", value, K), []
        if self.entries is None:
            number = check_real("shift", value.detach() if isinstance(value, Tensor) else value)
            level = value if isinstance(value, Tensor) else torch.full((), number, dtype=K.dtype)
            self.levels = cast_like(level.reshape(1), K).expand(len(K._sizes))
            return
        parts = [x if len(x) else x.new_ones(1) for x in self.entries.detach().split(K._sizes)]
        low, high = torch.stack([torch.stack(x.aminmax()) for x in parts]).unbind(1)
        if (least := float(low.min())) < 0:
            raise ValueError(f"shift must not be negative, but has an entry of {least:g}.")
        means = torch.stack([x.mean() for x in parts])
        self.levels, even = torch.where(low == high, low, means), (low == high).tolist()
        self.uneven = [x for x in K._layers if not all(even[f.parameter] for f in x.site.frames)]

    @property
    def diagonal(self) -> Tensor:
        return self.levels[0] if self.entries is None else self.entries

    @property
    def is_tracked(self) -> bool:
        """Whether each entry needs a derivative of its own, which the levels do not give."""
        return self.entries is not None and self.entries.requires_grad and torch.is_grad_enabled()


class KroneckerFactored(ModelOperator):
    """A block-diagonal approximation K of `GaussNewton`, which is cheap to invert.

    Each linear layer, convolution and embedding has a block, together with its bias. The block's
    eigenvectors are those of K-FAC's Kronecker product (Martens and Grosse, 2015), and its
    eigenvalues are refitted to be the true curvature along them (George, Laurent, Bouthillier,
    Ballas and Vincent, 2018). All other parameters get their diagonal. It takes two passes over
    the data, and holds for the weights of that moment. Vectors follow
    ``torch.nn.utils.parameters_to_vector``.

    Args:
        model: Any module, also compiled or wrapped in DDP. Under ``fully_shard``, each rank holds a
            whole copy of the weights while K is built, and the whole of K.
        data: One batch or an iterable of batches. An iterator's batches are kept for the second
            pass.
        criterion: The loss is ``criterion(model(*inputs), target)`` for batches
            ``(*inputs, target)``. By default a batch is a dict, and the model returns its loss.
        rank: Keep so many eigenvectors of each factor, from a Nyström approximation if the factor
            is wide. The other directions share their mean eigenvalue. The default keeps all.
        batch_loss: ``batch_loss(model, batch)`` returns the loss, for all other cases.
            Default: none.
        params: Parameters, or patterns of their names. The default is all that require grad.
        eval_mode: Run every module in evaluation mode, which is the default.
        seed: An int repeats exactly. By default it is drawn.
        curvature: The matrix to approximate: ``"gauss_newton"``, the default, or
            ``"empirical_fisher"``. Negative curvature of a loss that is not convex counts as zero.
        probes: The random backward passes for each batch. By default an example with up to 32
            outputs gets one for each of them, which leaves no noise.
        reduction: How batches add up, ``"mean"`` or ``"sum"``; by default it is read from the loss.
        group: A process group, whose ranks each pass their own data and all get the same K. The
            default is a DDP model's group; ``False`` keeps to this process.
        progress: Show a bar; by default on a terminal, after two seconds.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> model, loss = torch.nn.Linear(20, 3), torch.nn.CrossEntropyLoss()
        >>> batch = torch.randn(64, 20), torch.randint(3, (64,))
        >>> G, K = rla.GaussNewton(model, batch, loss), rla.KroneckerFactored(model, batch, loss)
        >>> rla.solve(G, torch.ones(63), 0.01, preconditioner=K.inverse(0.01)).converged
        True
    """

    @undoing
    def __init__(
        self,
        model: nn.Module,
        data: Any,
        criterion: Criterion | None = None,
        rank: int | None = None,
        *,
        batch_loss: BatchLoss | None = None,
        params: Any = None,
        eval_mode: bool = True,
        seed: Seed = None,
        curvature: Literal["gauss_newton", "empirical_fisher"] = "gauss_newton",
        probes: int | None = None,
        reduction: Literal["mean", "sum"] | None = None,
        group: Any = None,
        progress: bool | None = None,
    ) -> None:
        check_choice("curvature", curvature, ("gauss_newton", "empirical_fisher"))
        rank = None if rank is None else check_int("rank", rank)
        probes = None if probes is None else check_int("probes", probes)
        objective = Objective(model, criterion, batch_loss, params, eval_mode, group, gather=True)
        super().__init__(objective)
        seed = objective.group.broadcast(resolve_seed(seed))
        with objective.active(), seeded(seed):
            with objective.group.agree():
                batches = Batches(data)
                if batches.once:
                    batches.keep()
            loss = DataLoss(objective, batches, curvature, reduction, seed, progress)
            fit = Fit(loss, rank, probes, seed)
            self._layers, self._diagonal = fit.layers, torch.cat(fit.diagonals)
            #: The entries that are in no layer.
            self._loose = torch.ones_like(self._diagonal, dtype=torch.bool)
            parts = self._loose[None].split(self._sizes, 1)
            for frame in (frame for layer in self._layers for frame in layer.site.frames):
                frame.view(parts[frame.parameter]).fill_(False)

    def _parts(self, rows: Tensor) -> Sequence[Tensor]:
        """Views that may be written to under autograd, which those of ``split`` may not."""
        ends = itertools.pairwise(itertools.accumulate(self._sizes, initial=0))
        return [rows[:, start:stop] for start, stop in ends]

    def _filled(self, rows: Tensor, block: Callable[[Layer], Tensor]) -> Tensor:
        """``rows``, with each layer's entries overwritten."""
        parts = self._parts(rows)
        for layer in self._layers:
            layer.site.write(parts, block(layer))
        return rows

    def _blockwise(
        self, X: Tensor, diagonal: Tensor, apply: Callable[[Layer, Tensor], Tensor]
    ) -> Tensor:
        rows = X.to(self.device).T.contiguous()
        parts = self._parts(rows)
        return self._filled(rows * diagonal, lambda x: apply(x, x.site.read(parts))).T

    def _matmat(self, X: Tensor) -> Tensor:
        return self._blockwise(X, self._diagonal, Layer.multiply)

    @full_precision
    def diagonal(self) -> Tensor:
        """The diagonal of K, as a vector."""
        return self._filled(self._diagonal[None].clone(), lambda x: x.diagonal()[None])[0]

    def _shifted_diagonal(self, shift: _Shift) -> Tensor:
        """The shifted diagonal of the entries that are in no layer, and 1 for the others."""
        return torch.where(self._loose, self._diagonal + shift.diagonal, 1)

    def _checked(self, value: Shift) -> _Shift:
        shift = _Shift(self, value)
        with torch.no_grad():
            least = [self._shifted_diagonal(shift).min()]
            for layer in self._layers:
                level = shift.levels[[frame.parameter for frame in layer.site.frames]].min()
                # Without a shift, an eigenvalue that is only rounding counts as zero.
                noise = eps(self.dtype) * layer.values.max() * (level == 0)
                least.append(layer.values.min() + level - noise)
        if not torch.stack(least).min() > 0:
            raise ValueError("K + shift is singular. Make the shift positive on every parameter.")
        return shift

    def inverse(self, shift: Shift = 0.0) -> "KroneckerInverse":
        """(K + shift)⁻¹ as an operator, whose products are differentiable in the shift.

        Args:
            shift: A number, 0 by default, or a vector or a diagonal operator with an entry for
                each weight. The inverse is in closed form if that is constant on each parameter,
                and is found by conjugate gradients otherwise.

        Returns:
            The operator, which serves as ``preconditioner=`` in `solve`. Its ``diagonal()`` holds
            the marginal variances of a Laplace approximation.
        """
        return KroneckerInverse(self, self._checked(shift))

    @full_precision
    def logdet(self, shift: Shift = 0.0) -> Tensor:
        """log det(K + shift), exactly, and differentiable in the shift.

        Args:
            shift: As for `inverse`. It must be constant on each parameter of a layer that has more
                than 4,096 weights; `rla.logdet` takes any other.

        Returns:
            A tensor that holds one number.
        """
        checked = self._checked(shift)
        terms = [self._shifted_diagonal(checked).log()]
        for layer in self._layers:
            if layer in checked.uneven:
                terms.append(self._dense_block(layer, checked).logdet())
            else:
                terms.append(layer.log_determinants(checked.levels))
                if checked.is_tracked:
                    terms.append(self._first_order_terms(layer, checked))
        return cast_like(sum_in_double(torch.cat([x.flatten() for x in terms])), self)

    def _first_order_terms(self, layer: Layer, shift: _Shift) -> Tensor:
        """Zeros, whose derivative in each entry of the shift is the inverse's diagonal."""
        entries = layer.site.read(self._parts(shift.diagonal[None]))[0]
        return (layer.diagonal(shift.levels) * (entries - entries.detach())).sum()

    def _dense_block(self, layer: Layer, shift: _Shift) -> Tensor:
        entries = layer.site.read(self._parts(shift.diagonal[None]))[0]
        if (size := entries.numel()) > _LARGEST_DENSE:
            name = list(self._named)[layer.site.weight.parameter]
            raise ValueError(
                f"The shift is not constant on {name} or its bias, and that layer has {size} "
                "weights. Use one value for each parameter, or estimate with rla.logdet(K, "
                "shift=shift) or rla.diagonal."
            )
        units = torch.eye(size, dtype=self.dtype, device=self.device).view(size, *entries.shape)
        return layer.multiply(units).reshape(size, size) + entries.flatten().diag()


class KroneckerInverse(LinearOperator):
    """What `KroneckerFactored.inverse` returns."""

    serves_one_shift = True  # Beside this preconditioner, `solve` reads a vector as a diagonal.

    def __init__(self, K: KroneckerFactored, shift: _Shift) -> None:
        super().__init__(K.shape, K.dtype, K.device, hermitian=True)
        self._K, self._shift = K, shift

    def _by_levels(self, X: Tensor) -> Tensor:
        """The inverse for a shift that is constant on each parameter of a layer."""
        K, levels = self._K, self._shift.levels
        reciprocals = K._shifted_diagonal(self._shift).reciprocal()
        return K._blockwise(X, reciprocals, lambda layer, x: layer.solve(x, levels))

    def _matmat(self, X: Tensor) -> Tensor:
        shift = self._shift
        if shift.uneven:
            diagonal, rtol = DiagonalOperator(shift.diagonal), eps(self.dtype) ** 0.75
            return solve(self._K, X, diagonal, rtol, self._by_levels, progress=False).solution
        Y = self._by_levels(X)
        if not shift.is_tracked:
            return Y
        # This term is zero, and has the derivative in the entries of the layers' shifts.
        change = (shift.diagonal - shift.diagonal.detach()) * ~self._K._loose
        return Y - self._by_levels(change[:, None] * Y)

    @full_precision
    @torch.no_grad()
    def diagonal(self) -> Tensor:
        """The diagonal of the inverse, as a vector without a graph."""
        K, shift = self._K, self._shift

        def block(layer: Layer) -> Tensor:
            if layer not in shift.uneven:
                return layer.diagonal(shift.levels)[None]
            inverse = torch.linalg.inv(K._dense_block(layer, shift))
            return inverse.diagonal().reshape(1, layer.site.groups, *layer.site.shape)

        return K._filled(K._shifted_diagonal(shift).reciprocal()[None], block)[0]
