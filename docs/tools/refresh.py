"""Rewrite what is generated in the sources: python -m docs.tools.refresh [page.md ...].

That is the table of combinations, and the copies of an example's output and figure.
"""

import io
import sys
from pathlib import Path

from PIL import Image

from . import combinations
from .examples import PAGES, README, blocks_of, run


def refresh(page: Path) -> None:
    blocks = blocks_of(page)
    if not any(block["text"] is not None or block["figure"] for block in blocks):
        return
    outputs = run([block["code"] for block in blocks], page.name, dpi=90)
    text = page.read_text("utf-8")
    # From the end, so that earlier positions hold.
    for block, output in reversed(list(zip(blocks, outputs, strict=True))):
        if block["text"] is not None:
            text = text[: block.start("text")] + output.text + text[block.end("text") :]
        if block["figure"]:
            (png,) = output.figures
            # A palette makes the file a third of the size.
            image = Image.open(io.BytesIO(png)).convert("RGB")
            small = image.quantize(255, Image.Quantize.MAXCOVERAGE)
            small.save(page.parent / block["figure"], optimize=True)
    page.write_text(text, "utf-8")


def main() -> None:
    for page in [Path(name).resolve() for name in sys.argv[1:]] or [README, *PAGES]:
        if page == combinations.PAGE:
            page.write_text(combinations.current_page(), "utf-8")
        refresh(page)


if __name__ == "__main__":
    main()
