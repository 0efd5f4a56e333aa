"""Every public callable describes its arguments, and has an example that prints what it says."""

import doctest
import inspect
import re

import pytest

from tests.promises.interface import public

CALLED_BY_FRAMEWORKS = r"_|on_|setup$|.*extra_"


def is_called_by_users(name, value):
    return "return_types" not in name and not (
        inspect.isclass(value) and issubclass(value, Warning)
    )


def methods(name, kind):
    """The public methods that this library wrote, also the inherited ones."""
    for attribute in dir(kind):
        member = getattr(kind, attribute, None)
        is_ours = (getattr(member, "__module__", None) or "").startswith("torch_randnla")
        if inspect.isroutine(member) and is_ours and not re.match(CALLED_BY_FRAMEWORKS, attribute):
            yield f"{name}.{attribute}", member


PUBLIC = dict(public())
CALLS = {name: value for name, value in PUBLIC.items() if is_called_by_users(name, value)}
METHODS = {
    method.__qualname__: method
    for name, value in PUBLIC.items()
    if inspect.isclass(value)
    for _, method in methods(name, value)
}
EXAMPLES = CALLS | {
    name: value for name, value in (PUBLIC | METHODS).items() if ">>>" in (value.__doc__ or "")
}


def described_arguments(call):
    """The text for each name under ``Args:``, or under ``Attributes:`` for a dataclass."""
    text = inspect.getdoc(call) or ""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n?)+)", text, re.M)
    entries = re.findall(r"^    (\*{0,2}\w[\w, *]*): (.*(?:\n     .*)*)", "".join(sections), re.M)
    return {name.strip(" *"): text for names, text in entries for name in names.split(",")}


def arguments(call):
    parameters = inspect.signature(call).parameters.values()
    return [p for p in parameters if p.name not in ("self", "cls") and p.name[0] != "_"]


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(EXAMPLES[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted, "There is no example."
    assert not failed


@pytest.mark.parametrize("name", CALLS)
def test_the_arguments_and_the_result_are_described(name):
    call = CALLS[name]
    described = described_arguments(call)
    gaps = []
    for p in arguments(call):
        if p.name not in described:
            gaps.append(f"{p.name} is not described")
        elif p.default is not p.empty and "default" not in described[p.name].lower():
            gaps.append(f"{p.name} does not give its default")
        elif re.match(r"As (for|in) ", described[p.name]):
            gaps.append(f"{p.name} sends the reader elsewhere")
        if (
            isinstance(p.default, str)
            and str(p.annotation) in ("str", str(str))
            and p.name != "name"
        ):
            gaps.append(f"the choices of {p.name} are not a Literal")
    if inspect.isfunction(call) and "Returns:" not in call.__doc__:
        gaps.append("the result is not described")
    assert not gaps, "; ".join(gaps)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_mentions_its_arguments(name):
    text = inspect.getdoc(METHODS[name])
    assert text, "There is no docstring."
    missing = [p.name for p in arguments(METHODS[name]) if not re.search(rf"\b{p.name}\b", text)]
    assert not missing, f"The docstring leaves out {missing}."
