"""The manual runs, prints what it says, and covers the public names."""

import ast
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import hvs_sklearn

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PARTS = [DOCS, DOCS / "guide", DOCS / "reference", DOCS / "how"]
PAGES = [ROOT / "README.md", *sorted(page for part in PARTS for page in part.glob("*.md"))]
# A Python block, and the text block right after it, if any, which shows what it prints.
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.S)
MODULES = [hvs_sklearn, *filter(inspect.ismodule, map(vars(hvs_sklearn).get, hvs_sklearn.__all__))]
PUBLIC = {
    name: getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(read(p))], ids=lambda p: str(p.relative_to(ROOT))
)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code, expected in BLOCK.findall(read(page)):
        exec(compile(code, page.name, "exec"), names)
        assert capsys.readouterr().out.split() == expected.split()


def test_the_readme_shows_what_the_example_prints(capsys, monkeypatch):
    monkeypatch.setattr(plt, "show", plt.close)
    runpy.run_path(DOCS / "examples" / "plot_1_why_sets.py")
    assert capsys.readouterr().out in read(ROOT / "README.md")


def test_the_readmes_links_lead_somewhere():
    # The site's own build checks those of the other pages.
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", read(ROOT / "README.md"))
    assert links
    assert [target for target in links if not (ROOT / target).exists()] == []


def test_the_guide_is_short():
    assert sum(len(read(page).split()) for page in (DOCS / "guide").glob("*.md")) <= 6000


def test_each_listed_warning_is_in_the_source():
    texts = [
        node.value
        for path in Path(hvs_sklearn.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(read(path)))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    quoted = re.findall(r'^"(.*)"$', read(DOCS / "reference" / "warnings.md"), re.M)
    assert len(quoted) > 30
    assert [words for words in quoted if not any(words in text for text in texts)] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_documented(name):
    item = PUBLIC[name]
    assert ">>>" in item.__doc__
    pages = "".join(map(read, (DOCS / "reference").glob("api*.md")))
    whole_modules = re.findall(r"automodule:: (\S+)", pages)
    assert f".{name}\n" in pages or item.__module__.startswith(tuple(whole_modules))
    if not (inspect.isclass(item) and issubclass(item, Warning)):
        for parameter in inspect.signature(item).parameters:
            assert re.search(rf"^\s*{parameter} :", item.__doc__, re.M), parameter
