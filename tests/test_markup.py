"""Names stay text: in LaTeX, which pdflatex must finish, and in a terminal's columns."""

import shutil
import subprocess

import numpy as np
import pytest

import gee3
from gee3._markup import latex_text, printed_width, with_latex_fallbacks

BLOCKS = [(0xA0, 0x250), (0x370, 0x460), (0x1E00, 0x1F00), (0x2000, 0x2270), (0x4E00, 0x4E04)]


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("age \u226530", r"age $\geq$30"),
        ("\u03b2-blocker, \u0394, \u0391", r"$\beta$-blocker, $\Delta$, A"),
        ("\xb5g/m\xb2, CO\u2082", r"$\mu$g/m\textsuperscript{2}, CO\textsubscript{2}"),
        ("caf\xe9 or cafe\u0301", r"caf\'{e} or caf\'{e}"),
        ("two\n\nlines", "two lines"),
    ],
)
def test_symbols_become_commands(text, latex):
    assert latex_text(text) == latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_sets_a_table_a_summary_and_every_common_character(tmp_path):
    data = gee3.datasets.load_epilepsy()
    data["band"] = np.where(data.age >= 30, "[\u226530]\n$\u03b2", "*\u5e74 100%")
    fit = gee3.gee("seizures ~ 0 + band", "patient", data, cov_struct="exchangeable").fit()
    characters = [latex_text(chr(code)) for block in BLOCKS for code in range(*block)]
    parts = [
        gee3.table({"\u03b1": fit, "\u0416": fit}).as_latex(),
        fit.summary().as_latex(),
        fit.summary2().as_latex("label"),
    ]
    groups = [f"{{{part}}}" for part in [*parts, with_latex_fallbacks("\n".join(characters))]]
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text("\n\n".join([start, *groups, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-800:]


def test_line_breaks_and_wide_characters_keep_columns_aligned():
    data = gee3.datasets.load_epilepsy()
    data["band"] = np.array(["a", "b\nc\td", "\u5e74\u9f62", "e\u0301"])[data.visit - 1]
    fit = gee3.gee("seizures ~ 0 + band", "patient", data).fit()
    for text in gee3.table(fit).as_text(), fit.summary().tables[1].as_text():
        widths = [printed_width(line) for line in text.splitlines() if "0.00" in line]
        assert len(widths) == 4 and set(widths) == {text.count("=") // 2}
