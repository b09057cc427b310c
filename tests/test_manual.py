"""The code in the README, the manual and the examples runs as it is written."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import jaxcausal as jc
from jaxcausal.plans.read_estimator import estimators

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]


def name(path):
    return str(path.relative_to(ROOT))


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(x, marks=pytest.mark.slow) for x in PAGES[1:] if blocks(x))],
    ids=name,
)
def test_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page):
        exec(compile(block, name(page), "exec"), namespace)
    printed = capsys.readouterr().out.split()
    assert printed
    if page == README:  # which shows its first result
        (shown,) = map(str.split, blocks(page, "text"))
        assert printed[: len(shown)] == shown
        assert "in those who left the protocol than" in " ".join(printed)  # and not "the treated"


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=name)
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if "bootstrap" in script.read_text():  # long enough to repay an optimised compilation
        monkeypatch.delenv("JAXCAUSAL_COMPILE")
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#\s]+\.\w+|[^)#\s]+/)[#)]", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert not [x for x in (*jc.__all__, *jc.simulate.__all__) if not re.search(rf"\b{x}\b", text)]


def test_help_describes_every_keyword_of_every_estimator():
    undescribed = [
        f"{kind.__name__}.{keyword}"
        for kind in estimators().values()
        for keyword in inspect.signature(kind).parameters
        if not re.search(rf"^    (\w+, )*{keyword}(, \w+)*:", kind.__doc__, re.MULTILINE)
    ]
    assert not undescribed


PUBLIC = [getattr(jc, x) for x in jc.__all__ if x != "simulate"]
PUBLIC += [getattr(jc.simulate, x) for x in jc.simulate.__all__]


def test_help_gives_an_example_of_every_public_name():
    assert not [x.__name__ for x in PUBLIC if ">>> " not in x.__doc__]


@pytest.mark.slow
@pytest.mark.parametrize("public", PUBLIC, ids=lambda x: x.__name__)
def test_the_example_in_help_prints_what_it_says(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {"jc": jc}, "help", None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed
