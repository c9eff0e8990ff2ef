"""The manual runs, prints what it says, and covers the public names."""

import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

import hvs_sklearn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(read(p))], ids=lambda p: p.name)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code, expected in BLOCK.findall(read(page)):
        exec(compile(code, page.name, "exec"), names)
        assert capsys.readouterr().out.split() == expected.split()


def test_the_readme_shows_what_the_example_prints(capsys):
    runpy.run_path(ROOT / "examples" / "diabetes.py")
    assert capsys.readouterr().out in read(ROOT / "README.md")


def test_the_readme_picture_can_be_made(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "picture.png")])
    runpy.run_path(str(ROOT / "examples" / "readme_picture.py"))
    assert (tmp_path / "picture.png").stat().st_size > 5000


def test_links_lead_somewhere():
    links = [(p, t) for p in PAGES for t in re.findall(r"\]\((?!https?:|#)([^)#]+)", read(p))]
    assert links
    assert [(p.name, target) for p, target in links if not (p.parent / target).exists()] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_documented(name):
    item = PUBLIC[name]
    assert ">>>" in item.__doc__
    assert f"`{name}" in read(ROOT / "docs" / "api.md")
    if not (inspect.isclass(item) and issubclass(item, Warning)):
        for parameter in inspect.signature(item).parameters:
            assert re.search(rf"^\s*{parameter} :", item.__doc__, re.M), parameter
