"""Random R expressions and formulas over the columns of frames.json."""

_LEAVES = [
    *("x", "z", "k", "t", "ill") * 2,
    *("log.base", "`dose mg`", "0", "1", "2", "3", "0.5", "2L", "TRUE", "NA", "pi"),
]
_CONDITIONS = ["arm == 'a'", "grade != 'low'", "arm %in% c('b', 'c')", "k %in% 1:3", "is.na(arm)"]
_OPERATORS = ["+", "-", "*", "/", "^", "%%", "%/%", "<", ">=", "==", "!=", "&", "|", "+", "*"]
_FUNCTIONS = {
    **dict.fromkeys(["abs", "sqrt", "exp", "log", "is.na", "floor", "round", "as.numeric"], 1),
    **{"pmax": 3, "pmin": 2, "ifelse": 3},
}
_VARIABLES = ["x", "z", "t", "sex", "arm", "ill", "factor(class)", "log(z)", "I(t > 1)"]


def expression(rng, depth=3):
    draw = rng.random()
    if depth == 0 or draw < 0.1:
        return rng.choice(_LEAVES)
    if draw < 0.15:
        return f"({rng.choice(_CONDITIONS)})"
    if draw < 0.27:
        return rng.choice("--+!") + expression(rng, depth - 1)
    if draw < 0.4:
        return f"({expression(rng, depth - 1)})"
    if draw < 0.55:
        name, count = rng.choice(list(_FUNCTIONS.items()))
        return f"{name}({', '.join(expression(rng, depth - 1) for _ in range(count))})"
    return f"{expression(rng, depth - 1)} {rng.choice(_OPERATORS)} {expression(rng, depth - 1)}"


def terms(rng, depth=3):
    draw = rng.random()
    if depth == 0 or draw < 0.2:
        return rng.choice(_VARIABLES)
    if draw < 0.27:
        return f"{terms(rng, depth - 1)} {rng.choice(['- 1', '+ 0', '+ 1'])}"
    if draw < 0.45:
        return f"({terms(rng, depth - 1)}){rng.choice(['', '', '^2', '^3'])}"
    operator = rng.choice(["+", "+", "+", "-", "*", "*", ":", "/", "%in%"])
    return f"{terms(rng, depth - 1)} {operator} {terms(rng, depth - 1)}"
