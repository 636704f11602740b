"""Rules of the code base that import-linter cannot check."""

import ast
import re

import pytest
from trials import ROOT

SOURCES = sorted((ROOT / "skenrich").rglob("*.py"))
NAMED_TUPLE = {"_replace", "_asdict", "_fields"}
MODE_CLASS = re.compile(
    r"\b(?!BaseDesigner)\w*(Rule|Blueprint|Policy|Designer|Mode|Analyser|NoDesign|Procedure|SplitAlpha)\b"
)
MODE_OBJECT = re.compile(r"(rule|blueprint|policy|mode|procedure)$")
MAX_TYPE_TESTS = 10


def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def asks_which_mode(node):
    """Whether it tests for a mode's class, or probes a mode's object for what only one kind has."""
    if isinstance(node, ast.MatchClass):
        return MODE_CLASS.search(ast.unparse(node.cls))
    if isinstance(node, ast.Compare) and re.search(r"\btype\(|__class__", ast.unparse(node)):
        return MODE_CLASS.search(ast.unparse(node))
    if not isinstance(node, ast.Call) or len(node.args) < 2:
        return False
    subject, kind = map(ast.unparse, node.args[:2])
    if ast.unparse(node.func) in ("isinstance", "issubclass"):
        return MODE_CLASS.search(kind) or MODE_OBJECT.search(subject)
    return ast.unparse(node.func) in ("hasattr", "getattr") and MODE_OBJECT.search(subject)


@pytest.mark.parametrize(
    "code",
    [
        "isinstance(x, SubgroupRule | None)",
        "type(design.rule) is TiltRule",
        "getattr(design.blueprint, 'subgroup', None)",
        "match x:\n case ClaimPolicy(): pass",
    ],
)
def test_the_check_finds_each_way_of_asking(code):
    assert any(map(asks_which_mode, ast.walk(ast.parse(code))))


def test_hardly_any_code_asks_which_mode_it_has():
    places = [
        f"{path.relative_to(ROOT).as_posix()}:{node.lineno}"
        for path in SOURCES
        for node in filter(asks_which_mode, nodes_of(path))
    ]
    assert len(places) <= MAX_TYPE_TESTS, places
    assert [x for x in places if x.split("/")[1] in ("report", "plotting", "simulation")] == []


def test_each_statement_assigns_one_thing():
    packed = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in SOURCES
        for node in nodes_of(path)
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
    ]
    assert packed == []


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_no_module_reaches_into_anothers_private_attributes(path):
    nodes = nodes_of(path)
    own = {x.name for x in nodes if isinstance(x, ast.FunctionDef)} | NAMED_TUPLE
    own |= {x.target.id for x in nodes if isinstance(x, ast.AnnAssign) and hasattr(x.target, "id")}
    private = [x for x in nodes if isinstance(x, ast.Attribute) and re.match("_[a-z]", x.attr)]
    own |= {
        x.attr for x in private if isinstance(x.ctx, ast.Store) and ast.unparse(x.value) == "self"
    }
    foreign = [
        x for x in private if ast.unparse(x.value) not in ("self", "super()") and x.attr not in own
    ]
    imported = [
        y.name for x in nodes if isinstance(x, ast.ImportFrom) for y in x.names if not y.asname
    ]
    assert [*map(ast.unparse, foreign), *(x for x in imported if re.match("_[A-Za-z]", x))] == []


def printed_text(path):
    """Yield the text of a module's strings, without its docstrings or its escaped characters."""
    source = path.read_text(encoding="utf-8")
    nodes = nodes_of(path)
    docstrings = {id(x.value) for x in nodes if isinstance(x, ast.Expr)}
    for node in nodes:
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        if is_text and id(node) not in docstrings and "Parameters\n" not in node.value:
            yield "".join(character for character in node.value if character in source)


def test_printed_text_is_ascii():
    """Windows cannot write other characters to redirected output. Figures are not printed."""
    found = [
        (path.name, text)
        for path in SOURCES
        if path.parent.name != "plotting"
        for text in printed_text(path)
        if not text.isascii()
    ]
    assert found == []
