"""Rules of the code base that import-linter cannot check."""

import ast
import re

import pytest
from trials import ROOT

SOURCES = sorted((ROOT / "skenrich").rglob("*.py"))
NAMED_TUPLE = {"_replace", "_asdict", "_fields"}


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_no_module_reaches_into_anothers_private_attributes(path):
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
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
