"""The Python blocks of each page run in order, as one script."""

import re
from pathlib import Path

import pytest

from tests.promises.interface import public

ROOT = Path(__file__).parent.parent


def code_of(page):
    """A line such as `steps = 300  # for a quick try: 3` gets the sizes in its comment."""
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S))
    return re.sub(r"= .*  # for a quick try: ", "= ", code)


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if code_of(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name.startswith("walkthrough"):
        monkeypatch.syspath_prepend(ROOT / "examples")
    names = {"__name__": "__main__"}
    exec(compile(code_of(page), str(page), "exec"), names)
    assert "rla" in names
    if page.name == "README.md":
        assert all(estimate.value > 0 for estimate in names["monitor"].history.values())
    if page.name.startswith("walkthrough"):
        (picture,) = tmp_path.glob("out/*.png")
        assert f"(images/{picture.name})" in page.read_text()


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: torch_randnla(\S+)", (ROOT / "docs/reference.md").read_text(), re.M)
    names = dict(public())
    assert {names[f"rla{name}"] for name in listed} == set(names.values())
