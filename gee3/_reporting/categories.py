"""How a summary or a table words an ordinal or nominal model."""

from collections.abc import Callable

from gee3._design.categories import level_name
from gee3._design.outline import Outline
from gee3._engine.responses.categories import Categories


def family_name(outline: Outline) -> str:
    categories = outline.categories
    if not categories:
        return type(outline.choices.settings.response.family).__name__
    kind = "Ordinal" if categories.is_ordinal else "Nominal"
    return f"{kind}, {len(categories.levels)} categories"


def link_title(categories: Categories) -> str:
    return f"cumulative {categories.link}" if categories.is_ordinal else "multinomial logit"


def outcome_names(categories: Categories, relabel: Callable[[str], str]) -> list[str]:
    """For a reader, what each of the K - 1 predictors compares."""
    names = [relabel(level_name(level)) for level in categories.levels]
    if categories.is_ordinal:
        return [f"{'up to' if categories.reverse else 'above'} {name}" for name in names[:-1]]
    reference = names.pop(categories.reference)
    return [f"{name} vs {reference}" for name in names]


def equation_notes(outline: Outline, response: str) -> list[str]:
    """Programs differ in their signs, so the summary says which model this is."""
    categories = outline.categories
    if not categories:
        return []
    levels = list(map(level_name, categories.levels))
    letter = f", where y is {response}" * (response != "y")
    if not categories.is_ordinal:
        reference = levels[categories.reference]
        return [f"The model is log(P(y = c) / P(y = {reference})) = x'b[c]{letter}."]
    sign, direction = ("<=", "lower") if categories.reverse else (">", "higher")
    own = " + u'b[c]" * bool(categories.nonparallel)
    return [
        f"The model is {categories.link} P(y {sign} c) = a[c] + x'b{own}{letter}, for the order "
        f"{' < '.join(levels)}. A positive coefficient means {direction} categories."
    ]
