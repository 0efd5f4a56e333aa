"""Shorter and fewer names for a model's modules."""

import itertools
import re
from collections.abc import Iterable

# What torch.compile, DDP, FSDP, activation checkpointing and PEFT add to a module's name.
_WRAPPERS = re.compile(
    r"(?<![^.])(_orig_mod|_fsdp_wrapped_module|_checkpoint_wrapped_module|base_model\.model)\."
    r"|^module\.|\.(base_layer|modules_to_save|default)(?![^.])"
)
_BLOCK_NUMBER = re.compile(r"(?<![^.])\d+(?=\.)")


def role_of(module: str) -> str:
    """The name that a layer shares with its copies in other blocks: ``layers.*.q_proj``."""
    return _BLOCK_NUMBER.sub("*", module)


def short_names(modules: Iterable[str]) -> dict[str, str]:
    """Distinct labels, without the wrappers' parts and without the prefix that all names share."""
    parts = {name: _WRAPPERS.sub("", name).split(".") for name in modules}
    if not parts:
        return {}
    # A label keeps its last part, and the word before a block's number.
    places = zip(*(words[:-1] for words in parts.values()), strict=False)
    shared = len(list(itertools.takewhile(lambda words: len(set(words)) == 1, places)))
    while shared and any(
        words[shared].isdigit() or words[shared] == "*" for words in parts.values()
    ):
        shared -= 1
    labels = {name: ".".join(words[shared:]) for name, words in parts.items()}
    # Transformers keeps all but the head in an inner module, whose name says nothing.
    bare = {name: re.sub(r"^(model|transformer)\.", "", label) for name, label in labels.items()}
    choices = (bare, labels, {name: name for name in parts})
    return next(found for found in choices if len(set(found.values())) == len(found))
