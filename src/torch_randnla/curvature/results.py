"""What a curvature estimate returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_randnla.core.checks import check_int
from torch_randnla.core.estimate import Estimate


def owners(name: str) -> list[str]:
    """The modules that hold a parameter, outermost first and without the model itself."""
    parts = name.split(".")
    return [".".join(parts[:depth]) for depth in range(1, len(parts))]


def module_names(parameters: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(owner for name in parameters for owner in owners(name)))


@dataclass(frozen=True, eq=False, repr=False)
class DiagonalEstimate(Estimate):
    """The diagonal of a curvature matrix, as one vector and with each parameter's shape.

    Attributes:
        per_parameter, per_parameter_stderr: Each parameter's entries and their standard errors.
        reduction, derivatives: As in `TraceEstimate`.
    """

    per_parameter: dict[str, Tensor] = field(kw_only=True)
    per_parameter_stderr: dict[str, Tensor] = field(kw_only=True)
    reduction: str = field(default="", kw_only=True)
    derivatives: dict[str, str] = field(default_factory=dict, kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release lacks the newer fields.
        vars(self).update({"derivatives": {}} | state)


@dataclass(frozen=True, eq=False, repr=False)
class TraceEstimate(Estimate):
    """The trace of a curvature matrix, and of its diagonal blocks.

    ``stderr`` is the probes' noise on the given data. ``matvecs`` is the number of probes for each
    batch, on average; one takes about as long as one or two backward passes.

    Attributes:
        per_parameter, per_parameter_stderr: Each parameter's trace and its standard error.
        per_module, per_module_stderr: The same for every submodule, with all that it holds.
        data_stderr: How much the trace would move on another sample of the same size. None for a
            single batch whose examples cannot be told apart, and for a sharded model.
        paths: How each parameter was probed: "per_example", the slower "per_batch", or "exact" if
            the graph shows its trace without probes, as for an unused layer. In a sharded model it
            is "differences".
        sizes: Each parameter's number of entries.
        top_eigenvalue: The Hessian's largest eigenvalue, if a `TraceMonitor` was asked for it.
        slow_paths: For each parameter on the "per_batch" path, the operation that kept it there.
        reduction: How the batches' losses were added up.
        derivatives: The operations whose second derivative had to be supplied, and how it was.
        gauss_newton: The Gauss-Newton part of the total, if the Hessian was split into that part
            and the rest.
        examples: The number of examples that were read; zero if it is not known.
    """

    per_parameter: dict[str, Tensor] = field(kw_only=True)
    per_parameter_stderr: dict[str, Tensor] = field(kw_only=True)
    per_module: dict[str, Tensor] = field(kw_only=True)
    per_module_stderr: dict[str, Tensor] = field(kw_only=True)
    data_stderr: Tensor | None = field(kw_only=True)
    paths: dict[str, str] = field(kw_only=True)
    sizes: dict[str, int] = field(kw_only=True)
    top_eigenvalue: Tensor | None = field(default=None, kw_only=True)
    slow_paths: dict[str, str] = field(default_factory=dict, kw_only=True)
    reduction: str = field(default="", kw_only=True)
    derivatives: dict[str, str] = field(default_factory=dict, kw_only=True)
    gauss_newton: Estimate | None = field(default=None, kw_only=True)
    examples: int = field(default=0, kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release lacks the newer fields.
        vars(self).update({"slow_paths": {}, "derivatives": {}} | state)

    def _members(self, depth: int | None) -> dict[str, list[str]]:
        if depth is not None:
            check_int("depth", depth)
        members: dict[str, list[str]] = {}
        for name in self.per_parameter:
            members.setdefault((owners(name)[:depth] or [name])[-1], []).append(name)
        # A module's own parameters stand by themselves beside the modules within it.
        split: dict[str, list[str]] = {}
        for group, names in members.items():
            nested = any(other.startswith(group + ".") for other in members)
            split.update({name: [name] for name in names} if nested else {group: names})
        return split

    def by_module(self, depth: int | None = None) -> dict[str, Estimate]:
        """Traces that add up to the total: of each layer, or of the modules at this depth."""
        values = {**self.per_module, **self.per_parameter}
        errors = {**self.per_module_stderr, **self.per_parameter_stderr}
        return {
            name: Estimate(values[name], errors[name], self.matvecs, self.converged, dof=self.dof)
            for name in self._members(depth)
        }

    def table(self, depth: int | None = None) -> str:
        """`by_module` at ``depth`` as text, with each module's share and mean trace per weight."""
        members, total = self._members(depth), float(self)
        rows = [["module", "weights", "trace", "stderr", "share", "per weight", "path"]]
        lines = [(name, part, members[name]) for name, part in self.by_module(depth).items()]
        for name, part, names in [*lines, ("total", self, list(self.per_parameter))]:
            size, value = sum(self.sizes[n] for n in names), float(part)
            paths = {self.paths[n] for n in names}
            path = next(
                p for p in ("differences", "per_batch", "per_example", "exact") if p in paths
            )
            share = f"{value / total:.1%}" if total else "-"
            figures = [f"{value:.4g}", f"{float(part.stderr):.2g}", share]
            rows.append([name, f"{size:,}", *figures, f"{value / max(size, 1):.2e}", path])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), path])
            for name, *cells, path in rows
        )
