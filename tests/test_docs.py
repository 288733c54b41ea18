"""Runs the code of the README and the manual, and holds their prose and links to it."""

import re
import runpy
from functools import cache

import nbformat
import pytest
from nbclient import NotebookClient

from docs.tools import combinations
from docs.tools.examples import DOCS, PAGES, README, blocks_of, run
from docs.tools.public import members, subjects

ALL = [README, *PAGES]
ANALYSES = [DOCS / "tutorial.md", *sorted(DOCS.glob("analyses/*.md"))]
REFRESH = "Run python -m docs.tools.refresh"


def name_of(page):
    return page.name


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def decimals(text):
    return re.findall(r"\d+\.\d+", text)


@cache
def outputs_of(page):
    return run([block["code"] for block in blocks_of(page)], page.name)


@pytest.mark.parametrize("page", list(filter(blocks_of, ALL)), ids=name_of)
def test_the_code_of_a_page_runs_and_prints_what_the_page_shows(page):
    for block, output in zip(blocks_of(page), outputs_of(page), strict=True):
        if block["text"] is not None:
            assert block["text"].split() == output.text.split(), REFRESH


def prose_about_examples(page):
    """All of a worked analysis. On other pages, the paragraph that follows each example.

    The rest of those pages has thresholds, other programs' results and benchmarks' figures.
    """
    if page in ANALYSES:
        return prose(page)
    text = page.read_text("utf-8")
    following = (text[block.end() :].strip().partition("\n\n")[0] for block in blocks_of(page))
    return " ".join(part for part in following if not part.startswith(("```", "|")))


@pytest.mark.parametrize("page", list(filter(blocks_of, ALL)), ids=name_of)
def test_a_page_quotes_only_the_numbers_of_its_examples(page):
    shown = [block["code"] for block in blocks_of(page)] + [out.text for out in outputs_of(page)]
    values = [unit * float(number) for number in decimals(" ".join(shown)) for unit in (1, 100)]

    def is_shown(quoted):
        half_a_digit = 0.501 * 10.0 ** -len(quoted.partition(".")[2])
        return any(abs(value - float(quoted)) <= half_a_digit for value in values)

    quotations = decimals(prose_about_examples(page))
    assert quotations or page not in ANALYSES
    assert [quoted for quoted in quotations if not is_shown(quoted)] == []


def test_the_table_of_combinations_is_current():
    assert combinations.PAGE.read_text("utf-8") == combinations.current_page(), REFRESH


def test_links_lead_somewhere():
    broken = []
    for page in ALL:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / path if path else page
            headings = (
                re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
                if anchor and target.exists()
                else []
            )
            anchors = {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page():
    paths = [page.relative_to(DOCS.parent).as_posix() for page in PAGES]
    assert [path for path in paths if f"({path})" not in prose(README)] == ["docs/index.md"]


def test_every_public_name_has_a_docstring_for_its_page():
    owners = [name for names in subjects().values() for name in names]
    names = owners + [member for owner in owners for member in members(owner)]
    assert "GEE3Results.tidy" in {name.title for name in names}
    assert [name.title for name in names if not name.value.__doc__] == []


def test_the_quickstart_prints_what_the_readme_shows(capsys):
    runpy.run_path(str(DOCS / "examples" / "quickstart.py"))
    assert capsys.readouterr().out == outputs_of(README)[0].printed != ""


def test_the_tutorial_shows_tables_and_one_figure_in_jupyter(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = [nbformat.v4.new_code_cell(block["code"]) for block in blocks_of(ANALYSES[0])]
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.outputs]
    kinds = [kind for output in outputs for kind in output.get("data", {})]
    assert "text/html" in kinds and kinds.count("image/png") == 1
    assert not [output for output in outputs if "Warning" in output.get("text", "")]
