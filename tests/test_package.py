"""The package as a whole: its public names, its imports, and the examples in its docstrings."""

import ast
import doctest
import subprocess
import sys
from pathlib import Path

import pytest

import gee3

PACKAGE = Path(gee3.__file__).parent
# A module imports only from its own entry, and from earlier lines.
LAYERS = [
    ["_types", "_stack", "_progress", "_version"],
    ["_errors", "links", "varfuncs", "datasets"],
    ["_engine"],
    ["cov_struct"],
    ["_data"],
    ["_formula"],
    ["_design"],
    ["_inference"],
    ["_reporting"],
    ["_selection", "_diagnostics", "_saving"],
    ["_statsmodels"],
    ["_nonlinear", "_dropout", "geepack", "distributed"],
    ["__init__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def run_time_imports(node):
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from run_time_imports(child)


def test_imports_run_one_way():
    backwards = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in run_time_imports(ast.parse(path.read_text())):
            package, _, rest = name.partition(".")
            other = rest.partition(".")[0]
            if package == "gee3" and other != own and LEVEL.get(other, 99) >= LEVEL[own]:
                backwards.append(f"{path.relative_to(PACKAGE)}: {name}")
    assert backwards == []


def test_importing_loads_no_extra():
    code = "import sys, gee3; print([m for m in ('matplotlib', 'dask') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("name", ["", "cov_struct", "datasets", "geepack", "links", "varfuncs"])
def test_public_names_are_listed_and_documented(name):
    module = getattr(gee3, name) if name else gee3
    public = {word for word in vars(module) if not word.startswith("_")} - {"distributed"}
    assert public == set(module.__all__)
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    assert [
        word for word in public if word not in reference or not getattr(module, word).__doc__
    ] == []


def test_examples_in_docstrings():
    outcomes = [
        doctest.testmod(module)
        for name, module in list(sys.modules.items())
        if name.startswith("gee3.")
    ]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0
