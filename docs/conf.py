"""The manual's site: python -m sphinx -W docs build/site."""

import sys
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gee3
from docs.tools.public import subjects

project = "gee3"
copyright = "2026, the gee3 developers"
release = gee3.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "docs.tools.api",
    "docs.tools.outputs",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the dashes of a command into one

default_role = "code"
add_module_names = False
toc_object_entries = False
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
# The default links lead to other projects' sites, whose indexes a build would have to fetch.
numpydoc_xref_aliases = {word: word for word in DEFAULT_LINKS} | {
    name.path.rpartition(".")[2]: name.path
    for names in subjects().values()
    for name in names
    if isinstance(name.value, type)
}
numpydoc_xref_ignore = "all"

html_theme = "furo"
html_title = f"gee3 {release}"
html_static_path = ["tools/static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"  # MathJax would be fetched from the network by every reader
html_copy_source = False
