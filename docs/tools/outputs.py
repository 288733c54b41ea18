"""Sphinx extension: puts each Python block's output under it, and writes formulas as MathML."""

import base64
import html
import struct
import traceback
import warnings

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging

from .examples import Output, run

# Twice the size at which a figure is shown, for sharp screens.
DPI = 160


def show_outputs(app: Sphinx, doctree: nodes.document) -> None:
    page = app.env.docname
    blocks = [node for node in doctree.findall(nodes.literal_block) if _is_code(node, "python")]
    if page.startswith("api/") or not blocks:
        return
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="statsmodels")
            outputs = run([block.astext() for block in blocks], page, DPI)
    except Exception:
        logging.getLogger(__name__).warning(traceback.format_exc(), location=page)
        return
    for block, output in zip(blocks, outputs, strict=True):
        markup = _markup(output, _remove_copies(block))
        if markup:
            shown = nodes.raw("", f'<div class="output">{markup}</div>', format="html")
            block.parent.insert(block.parent.index(block) + 1, shown)


def _is_code(node: nodes.Node | None, language: str) -> bool:
    return isinstance(node, nodes.literal_block) and node.get("language") == language


def _remove_copies(block: nodes.Element) -> str:
    """Remove the source's copies of a block's output, and return its figure's description."""
    following = block.next_node(descend=False, siblings=True)
    if _is_code(following, "text"):
        block.parent.remove(following)
        following = block.next_node(descend=False, siblings=True)
    if isinstance(following, nodes.paragraph) and isinstance(following[0], nodes.image):
        block.parent.remove(following)
        return following[0]["alt"]
    return "The figure that the code above draws"


def _markup(output: Output, description: str) -> str:
    text = output.printed if output.html else output.text
    parts = [f"<pre>{html.escape(text)}</pre>" if text else "", output.html or ""]
    for png in output.figures:
        (width,) = struct.unpack(">I", png[16:20])
        source = "data:image/png;base64," + base64.b64encode(png).decode()
        parts.append(f'<img src="{source}" width="{width // 2}" alt="{html.escape(description)}">')
    return "".join(parts)


def _write_math(translator, node: nodes.Element) -> None:
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    # Before Sphinx collects the page's images.
    app.connect("doctree-read", show_outputs, priority=100)
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
