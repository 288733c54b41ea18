"""Writes the manual's page of what goes together, from the package's own refusals."""

import re

from gee3._design import conflicts
from gee3._errors import DataError, NotApplicableError

from .examples import DOCS

PAGE = DOCS / "combinations.md"
MARK = "<!-- From here on, the page is written by `python -m docs.tools.refresh`. -->\n"

# A heading in the grid, and the options of `CONFLICTS` that it implies.
KINDS = {
    "gaussian": ("Gaussian, REML", {conflicts.GAUSSIAN, conflicts.REML, "estimator"}),
    "moments": ("Moments", {conflicts.MOMENTS, "estimator"}),
    "statsmodels": ("statsmodels structure", {conflicts.STATSMODELS}),
    "odds ratios": ("Odds ratios", {conflicts.ODDS_RATIOS}),
    "categories": ("Ordinal, nominal", {conflicts.ODDS_RATIOS, conflicts.CATEGORIES}),
    "nonlinear": ("Nonlinear mean", {conflicts.NONLINEAR}),
    "dropout": ("Dropout weights", {conflicts.DROPOUT}),
    "firth": ("Firth's penalty", {conflicts.FIRTH}),
    "dask": ("Dask", {conflicts.DASK}),
    "counts": ("Counts", {conflicts.FREQUENCIES}),
}
ROWS = {
    "scale formula": ("`scale_formula`", {"scale_formula"}),
    "corr formula": ("`corr_formula`", {"corr_formula"}),
    "ar1": ('`"ar1"`', {conflicts.AUTOREGRESSION, conflicts.BY_TIME}),
    "small sample": ('`"small_sample"`', {conflicts.NEEDS_ROWS}),
    **{name: KINDS[name] for name in ("odds ratios", "nonlinear", "dropout", "firth", "dask")},
}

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


def goes_with(row: str, kind: str, *others: str) -> bool:
    try:
        conflicts.refuse_conflicts(ROWS[row][1] | KINDS[kind][1] | set(others))
    except (DataError, NotApplicableError):
        return False
    return True


def grid() -> str:
    def cell(row: str, kind: str) -> str:
        if row == kind:
            return ""
        if not goes_with(row, kind):
            return "**no**"
        return (
            "yes" if kind != "statsmodels" or goes_with(row, kind, conflicts.OWN_CODE) else "some"
        )

    lines = [["", *(heading for heading, _ in KINDS.values())], ["---"] + [":-:"] * len(KINDS)]
    lines += [[ROWS[row][0], *(cell(row, kind) for kind in KINDS)] for row in ROWS]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def reasons() -> str:
    """A list of refusals for each option. Options with the same list share it."""
    lists: dict[str, str] = {}
    for names, other, reason, _ in conflicts.CONFLICTS:
        refused = ", ".join(map(_option, names))
        lists[other] = (
            lists.get(other, "") + f"- {refused[0].upper()}{refused[1:]}. {_prose(reason)}\n"
        )
    owners: dict[str, list[str]] = {}
    for other, items in lists.items():
        owners.setdefault(items, []).append(_option(other))
    return "\n".join(f"**With {' or '.join(names)}**\n\n{items}" for items, names in owners.items())


def current_page() -> str:
    """The page's own opening, and today's tables."""
    opening = PAGE.read_text("utf-8").partition(MARK)[0]
    return f"{opening}{MARK}\n{grid()}\n## Each refusal, and its reason\n\n{reasons()}"


def _option(name: str) -> str:
    return _prose(conflicts.WORDS[name]) if name in conflicts.WORDS else f"`{name}`"


def _prose(text: str) -> str:
    return _CODE.sub(r"`\g<0>`", text)
