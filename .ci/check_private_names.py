"""Fail if the source uses a private name of torch outside ``autograd/`` and ``compat.py``.

An attribute with a leading underscore counts as torch's unless the package itself defines it and
torch's tensors, modules and optimizers do not.
"""

import ast
import sys
from pathlib import Path

import torch

SOURCE = Path(__file__).parent.parent / "src" / "torch_randnla"
ALLOWED = ("autograd", "compat.py")
#: Python's own documented names, and the methods that nn.Module has its subclasses extend.
NOT_PRIVATE = {"_fields", "_replace", "_asdict", "_getframe", "_apply", "_load_from_state_dict"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NOT_PRIVATE


def defined_in(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("register_buffer"):
            yield getattr(node.args[0], "value", "")


def names_used(node):
    """The attributes that a node reads, and the names that it imports from torch."""
    if isinstance(node, ast.Attribute):
        return [node.attr]
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
        texts = (part for part in ast.walk(node.args[1]) if isinstance(part, ast.Constant))
        return [str(part.value) for part in texts]
    if isinstance(node, ast.Import | ast.ImportFrom):
        paths = (f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names)
        return [part for path in paths if path.startswith("torch.") for part in path.split(".")]
    return []


def violations(source=SOURCE):
    trees = {path: ast.parse(path.read_text()) for path in sorted(source.rglob("*.py"))}
    optimizer = torch.optim.SGD([torch.zeros(1)])
    theirs = {*dir(torch), *dir(torch.Tensor), *dir(torch.nn.Module()), *dir(optimizer)}
    ours = {name for tree in trees.values() for name in defined_in(tree)}
    for path, tree in trees.items():
        if path.relative_to(source).parts[0] in ALLOWED:
            continue
        own = set(defined_in(tree))
        for node in ast.walk(tree):
            for name in filter(is_private, names_used(node)):
                if name not in ours or (name in theirs and name not in own):
                    yield f"{path}:{node.lineno}: {name} belongs in autograd/ or compat.py"


if __name__ == "__main__":
    sys.exit("\n".join(violations()) or None)
