"""Imports run one way, and no stage reaches into another's objects."""

import ast
import re
from functools import cache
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
    "_additive",
    "_candidates",
    "_stepup",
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


@cache
def modules():
    paths = PACKAGE.rglob("*.py")
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in paths}
    return {
        path.relative_to(PACKAGE).with_suffix("").parts: list(ast.walk(tree))
        for path, tree in trees.items()
    }


def nodes(kind):
    for parts, own in modules().items():
        yield from ((parts, node) for node in own if isinstance(node, kind))


def is_for_old_pickles(parts):
    return parts[0] == "_stored" and parts[-1].startswith("old_")


def test_imports_run_one_way():
    for parts, node in nodes(ast.ImportFrom):
        # What opens old pickles builds every stage's records.
        if node.level and node.module and not is_for_old_pickles(parts):
            name = resolve_name("." * node.level + node.module, ".".join(["top", *parts[:-1]]))
            assert STAGES.index(name.split(".")[1]) <= STAGES.index(parts[0]), (parts, name)


def test_no_module_reads_another_objects_private_members():
    for parts, node in nodes(ast.Attribute):
        if re.match("_(?!_|replace$)", node.attr) and not is_for_old_pickles(parts):
            assert ast.unparse(node.value) in ("self", "super()"), (parts, node.attr)


def test_no_other_stage_names_a_backends_class():
    for parts, node in nodes(ast.Name):
        if parts[0] != "backends" and not is_for_old_pickles(parts):
            assert not node.id.endswith("Test"), (parts, node.id)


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


def test_other_stages_see_engines_only_through_the_protocol():
    for parts, node in nodes(ast.ImportFrom):
        module = node.module or ""
        if module.startswith("_engines") and parts[0] != "_stored":
            assert module.partition(".")[2] in ("protocol", "choice", "shortlist"), (parts, module)
            assert not {"ENGINES", "_NAMED"} & {each.name for each in node.names}, parts


def test_no_stage_asks_which_engine_it_has():
    """Only the module that picks the engine may compare its name, or probe it or its evidence."""
    of_engine = re.compile(r"(\w+\.)*(engine|evidence|weighing|tester|evidence\.test)")
    its_name = re.compile(r"engine\.name|findings_?\.screening|\.screening_\b")
    for parts, node in nodes(ast.Compare):
        if parts != ("_engines", "choice"):
            assert not its_name.search(ast.unparse(node)), (parts, node.lineno)
    for parts, node in nodes(ast.Call):
        function = ast.unparse(node.func)
        if function in ("getattr", "hasattr", "isinstance", "type") and node.args:
            # An engine may check that it was handed its own weighing.
            is_own = parts[0] == "_engines" and function == "isinstance"
            if not (is_own and ast.unparse(node.args[0]) == "weighing") and parts[0] != "_stored":
                assert not of_engine.fullmatch(ast.unparse(node.args[0])), (parts, node.lineno)
