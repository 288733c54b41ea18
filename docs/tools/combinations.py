"""Writes the manual's table of what does not go together, from the package's own refusals."""

import re

from gee3._design.options import CONFLICTS

from .examples import DOCS

PAGE = DOCS / "combinations.md"
MARK = "<!-- The table is written by `python -m docs.tools.refresh`. -->\n"

_CODE = re.compile(
    r"""
    gee3(\.\w+)+                        # gee3.compare
    | \w+=('[^']*'|\w+)                 # cov_type='robust'
    | '\w+'                             # 'robust'
    | \w+\[.*\]                         # frame[...]
    | \w+\(\w*\)                        # lag()
    | \w+_\w+(\.\w+)?                   # corr_formula
    """,
    re.VERBOSE,
)


def table() -> str:
    groups: dict[str, list[str]] = {}
    for options, other, reason, _ in CONFLICTS:
        refused = ", ".join(map(_option, options))
        groups.setdefault(other, []).append(f"{refused} | {_prose(reason)}")
    lines = ["| With | gee3 refuses | Why, and what to do |", "|---|---|---|"]
    for other, rows in groups.items():
        name = _option(other)
        heads = [f"**{name}**"] + [""] * (len(rows) - 1)
        lines += [f"| {head} | {row} |" for head, row in zip(heads, rows, strict=True)]
    return "\n".join(lines) + "\n"


def current_page() -> str:
    """The page's own opening, and today's table."""
    return f"{PAGE.read_text('utf-8').partition(MARK)[0]}{MARK}\n{table()}"


def _option(name: str) -> str:
    return _prose(name) if " " in name else f"`{name}`"


def _prose(text: str) -> str:
    return _CODE.sub(r"`\g<0>`", text)
