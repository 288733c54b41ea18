"""The package as a whole: its public names, its imports, and the examples in its docstrings."""

import ast
import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gee3

PACKAGE = Path(gee3.__file__).parent
# A module imports only from its own entry, and from earlier lines.
LAYERS = [
    ["_types", "_markup", "_stack", "_version"],
    ["_progress"],
    ["_errors", "_figures", "links", "varfuncs", "datasets"],
    ["_engine.algebra"],
    ["_engine.responses"],
    ["_engine.structures"],
    ["_engine.equations"],
    ["_engine.estimators"],
    ["_engine.problem"],
    ["_engine.solve"],
    ["_engine.covariance"],
    ["cov_struct", "_inference", "_data"],
    ["_formula"],
    ["_design"],
    ["_fitted"],
    ["_planning", "_selection"],
    ["_diagnostics", "_saving", "_reporting"],
    ["_statsmodels"],
    ["geepack", "distributed"],
    ["__init__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def layer_of(parts):
    return ".".join(parts[:2]) if parts[0] == "_engine" else parts[0]


def modules():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts != ("_engine", "__init__"):
            yield "/".join(parts), layer_of(parts), ast.parse(path.read_text(encoding="utf-8"))


def imports(tree):
    """Wherever they stand: in functions, and for types too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way():
    backwards = []
    for module, own, tree in modules():
        for name in imports(tree):
            package, *parts = name.split(".")
            other = layer_of(parts or ["__init__"])
            if package == "gee3" and other != own and LEVEL.get(other, 99) >= LEVEL[own]:
                backwards.append(f"{module}: {name}")
    assert backwards == []


def test_only_the_top_reads_private_members_of_models_and_results():
    results = gee3.gee("weight ~ week", "pig", gee3.datasets.load_pigs()).fit()
    ours = [results, results.model, results.scale_results]
    ours += [cls for item in ours for cls in type(item).__mro__ if cls.__module__[:4] == "gee3"]
    private = {name for item in ours for name in vars(item) if re.fullmatch("_[a-z].*", name)}
    assert {"_fitted", "_model", "_estimates"} <= private
    found = [
        f"{module}: {ast.unparse(node)}"
        for module, own, tree in modules()
        if LEVEL[own] < LEVEL["_statsmodels"]
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr in private
        and ast.unparse(node.value) not in ("self", "cls")
    ]
    assert found == []


def test_importing_loads_no_extra():
    code = "import sys, gee3; print([m for m in ('matplotlib', 'dask') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("name", ["", "cov_struct", "datasets", "geepack", "links", "varfuncs"])
def test_public_names_are_listed_and_documented(name):
    module = getattr(gee3, name) if name else gee3
    public = {word for word in vars(module) if not word.startswith("_")} - {"distributed"}
    assert public == set(module.__all__)
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text("utf-8")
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
