"""Remake the manual's figures: python docs/examples/checking_figures.py.

It runs the pages' own code, and saves each figure under the name of its variable.
"""

import io
import re
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).resolve().parents[1]


def main() -> None:
    matplotlib.use("Agg")
    pages, names = ["checking-a-fit.md", "reporting.md"], {}
    text = "".join((DOCS / page).read_text("utf-8") for page in pages)
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(block, names)
    for name, figure in names.items():
        if isinstance(figure, Figure):
            image = io.BytesIO()
            figure.savefig(image, dpi=90)
            # A palette makes the file a third of the size.
            small = Image.open(image).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "figures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
