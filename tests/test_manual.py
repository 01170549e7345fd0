"""The manual's code, its links and the examples."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import lrss
from lrss._estimators.check import Check
from lrss._estimators.effect import Effect

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)
    pyplot.close("all")
    assert names["model"].df_ > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_examples(example, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [example.name, str(tmp_path / "picture.png")])
    model = runpy.run_path(str(example))["model"]
    pyplot.close("all")
    assert (tmp_path / "picture.png").stat().st_size > 10000
    assert example.stem != "flights" or model.n_obs_ == 328521


def public(owner):
    names = getattr(owner, "__all__", None) or [name for name in dir(owner) if name[0] != "_"]
    for name in names:
        value = inspect.getattr_static(owner, name)
        if inspect.isclass(value) or inspect.isfunction(value):
            yield value
        if inspect.ismodule(value) or (inspect.isclass(value) and name[-7:] != "Warning"):
            yield from public(value)


PUBLIC = list(dict.fromkeys([*public(lrss), Effect, *public(Effect), Check, *public(Check)]))


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__qualname__)
def test_help(thing):
    text = inspect.getdoc(thing)
    assert text
    if inspect.isfunction(thing):
        names = [name for name in inspect.signature(thing).parameters if name != "self"]
        assert not names or "Parameters\n---" in text
        assert all(re.search(rf"\b{name}\b", text) for name in names)
    elif not issubclass(thing, Warning):
        example = doctest.DocTestParser().get_doctest(thing.__doc__, {}, thing.__name__, None, 0)
        failed, tried = doctest.DocTestRunner().run(example)
        assert tried and not failed
