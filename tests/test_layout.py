"""Imports run one way, and no stage reaches into another's objects."""

import ast
import re
from importlib.metadata import version
from importlib.util import resolve_name
from pathlib import Path

import hvs_sklearn

PACKAGE = Path(hvs_sklearn.__file__).parent
# Lowest first. A stage may import itself and those before it.
STAGES = [
    "_stored",
    "_base",
    "_algebra",
    "sizing",
    "_loss",
    "_inputs",
    "backends",
    "_candidates",
    "_stepup",
    "_nonlinear",
    "_missing",
    "_diagnostics",
    "_problem",
    "_engines",
    "_covers",
    "_findings",
    "_selector",
    "plotting",
    "metrics",
    "datasets",
    "__init__",
]


def nodes(kind):
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, kind):
                yield path.relative_to(PACKAGE).with_suffix("").parts, node


def test_imports_run_one_way():
    for parts, node in nodes(ast.ImportFrom):
        if node.level and node.module:
            name = resolve_name("." * node.level + node.module, ".".join(["top", *parts[:-1]]))
            assert STAGES.index(name.split(".")[1]) <= STAGES.index(parts[0]), (parts, name)


def test_no_module_reads_another_objects_private_members():
    for parts, node in nodes(ast.Attribute):
        if re.match("_(?!_|replace$)", node.attr):
            assert ast.unparse(node.value) in ("self", "super()"), (parts, node.attr)


def test_no_other_stage_names_a_backends_class():
    for parts, node in nodes(ast.Name):
        assert parts[0] == "backends" or not node.id.endswith("Test"), (parts, node.id)


def test_version():
    assert hvs_sklearn.__version__ == version("hvs-sklearn")


def test_each_statement_assigns_one_thing():
    for parts, node in nodes(ast.Assign):
        assert not isinstance(node.value, ast.Tuple) or not isinstance(
            node.targets[0], ast.Tuple
        ), (
            parts,
            node.lineno,
        )


def test_no_other_stage_names_an_engines_class():
    for parts, node in nodes(ast.Name):
        assert parts[0] == "_engines" or not re.fullmatch(r"\w+Engine", node.id), (parts, node.id)
