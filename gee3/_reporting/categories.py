"""How a summary words an ordinal or nominal model."""

from gee3._design.categories import level_name
from gee3._engine.categorical.categories import Categories


def family_name(categories: Categories) -> str:
    return (
        f"{'Ordinal' if categories.is_ordinal else 'Nominal'}, {len(categories.levels)} categories"
    )


def link_title(categories: Categories) -> str:
    return f"cumulative {categories.link}" if categories.is_ordinal else "multinomial logit"


def equation_note(categories: Categories, response: str) -> str:
    """Programs differ in their signs, so the summary says which model this is."""
    levels = list(map(level_name, categories.levels))
    if not categories.is_ordinal:
        return (
            f"The model is log(P(y = c) / P(y = {levels[categories.reference]})) = x'b[c], where y "
            f"is {response}."
        )
    sign, direction = ("<=", "lower") if categories.reverse else (">", "higher")
    own = " + u'b[c]" * bool(categories.nonparallel)
    return (
        f"The model is {categories.link} P(y {sign} c) = a[c] + x'b{own}, where y is {response}: "
        f"{' < '.join(levels)}. A positive coefficient means {direction} categories."
    )
