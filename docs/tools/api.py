"""Sphinx extension: a page for each public name, and links to it from prose and docstrings."""

import inspect
import re
from functools import cache
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

from .public import Name, members, subjects

# What the manual calls an instance of a class.
_VARIABLES = {
    "gee3.GEE3": "model",
    "gee3.GEE3Results": "results",
    "ScaleResults": "scale_results",
    "CorrelationResults": "corr_results",
    "PowerResults": "plan",
}


def write_pages(app: Sphinx) -> None:
    pages = {"index": _heading("All public names", "=")}
    for subject, names in subjects().items():
        pages["index"] += _table(subject, names)
        for name in names:
            pages |= _pages_of(name)
    folder = Path(app.srcdir) / "api"
    folder.mkdir(exist_ok=True)
    for path in folder.iterdir():
        if path.stem not in pages:
            path.unlink()
    for stem, text in pages.items():
        path = folder / f"{stem}.rst"
        # An untouched page is not built again.
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, "utf-8")


def _pages_of(name: Name) -> dict[str, str]:
    kind = "function" if inspect.isroutine(name.value) else "data"
    if inspect.isclass(name.value):
        kind = "exception" if issubclass(name.value, Exception) else "class"
    module, _, short = name.path.rpartition(".")
    # gee3 makes the objects that it returns, so their constructors are no part of the interface.
    target = short if name.title == name.path else f"{short}()"
    pages = {name.title: _page(name.title, module, kind, target)}
    groups: dict[str, list[Name]] = {"Methods": [], "Properties": [], "Not available": []}
    for member in members(name):
        value = getattr(name.value, member.path.rpartition(".")[2])
        is_method = inspect.isfunction(value) or inspect.ismethod(value)
        group = "Methods" if is_method else "Properties"
        is_refused = (value.__doc__ or "").startswith("Not available")
        groups["Not available" if is_refused else group].append(member)
        page = _page(member.title, module, "method" if is_method else "property", member.title)
        pages[member.title] = f"{page}A member of :class:`~{name.path}`.\n"
    pages[name.title] += "".join(_table(*group) for group in groups.items() if group[1])
    return pages


def _page(title: str, module: str, kind: str, target: str) -> str:
    # Orphans stay out of the sidebar, which would otherwise list hundreds of names on every page.
    return f":orphan:\n\n{_heading(title, '=')}.. auto{kind}:: {module}::{target}\n\n"


def _heading(text: str, rule: str) -> str:
    return f"{text}\n{rule * len(text)}\n\n"


def _table(heading: str, names: list[Name]) -> str:
    rows = "".join(f"   ~{name.path}\n" for name in names)
    return f"{_heading(heading, '-')}.. autosummary::\n   :signatures: none\n\n{rows}\n"


@cache
def _paths_by_spelling() -> dict[str, str]:
    """The object behind each way in which the manual writes a name."""
    paths = {}
    for names in subjects().values():
        for name in names:
            paths[name.title] = name.path
            prefix = _VARIABLES.get(name.title)
            for member in members(name):
                short = member.title.partition(".")[2]
                paths[member.title] = member.path
                if prefix:
                    paths[f"{prefix}.{short}"] = member.path
                # Other bare words may be arguments, or belong to another library.
                if prefix == "results" and "_" in short and inspect.isfunction(member.value):
                    paths[short] = member.path
    return paths


def _spellings(literal: nodes.literal, page: str) -> list[str]:
    """In the reference's tables a bare name belongs to its row's module, or else to the results."""
    text, row = re.sub(r"\(.*\)$", "", literal.astext()), literal.parent.parent.parent
    if page != "reference" or not isinstance(row, nodes.row):
        return [text]
    return [text, f"{row[0].astext()}.{text}", f"results.{text}"]


def link_names(app: Sphinx, doctree: nodes.document) -> None:
    for literal in list(doctree.findall(nodes.literal)):
        if not isinstance(literal.parent, nodes.paragraph):
            continue
        paths = map(_paths_by_spelling().get, _spellings(literal, app.env.docname))
        if path := next(filter(None, paths), None):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=path)
            link += literal.deepcopy()
            literal.parent.replace(literal, link)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("doctree-read", link_names)
