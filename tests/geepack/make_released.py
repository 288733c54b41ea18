"""Writes what gee3 0.1 made of R formulas.

released.json has the names and estimates of scripts that it read rightly, and misread.xz the fits
that it saved of some that it did not.

Run it with that release first on the path, as ``git archive b67d215 gee3`` gives it.
"""

import json
import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import gee3
from gee3.geepack import anova, geeglm

FORMULAS = [
    *("log(y) ~ x^2 + I(x^2) + I(-z)", "y ~ I(t%%2) + I(t %/% 2)", "y ~ I(t %/% 2 * 2 - x)"),
    *("y ~ log.base * `dose mg`", "y ~ I(-`dose mg`*log.base)", "y ~ log( z , base = 2 )"),
    *("y ~ as.factor(t):z", "y ~ factor(2 * t)", "y ~ factor(t %/% 2)", "y ~ C(t * 2)"),
    *("y ~ factor((x > 0) + 2 * (z > 3))", "y ~ factor(k)", "y ~ factor(`dose mg`)"),
    *("y ~ factor(t, levels = c(3, 2, 1, 0))", "y ~ factor(`dose mg`, c(10, 2.5, 0))"),
    *("y ~ factor(ifelse(t > 1, 1, 0))", "y ~ factor(ifelse(x > 0, 'up', \"down\"))"),
    *("y ~ factor(pmin(t, 2))", "y ~ factor(x > 0)", "y ~ relevel(factor(t), ref = 2)"),
    *("y ~ relevel(arm, 'b')", "y ~ relevel(factor(`dose mg`), '2.5')", "y ~ relevel(t, '2')"),
    *("y ~ relevel(factor(ill), 'True')", "y ~ as.numeric(x > 0) + as.numeric(t)", "y ~ rank"),
    *("y ~ factor(rank)", "y ~ poly(z, 2, raw = TRUE)"),
    *("y ~ I(scale(z) > 0)", "y ~ I((x > 0) * (z > 3))"),
    *("y ~ I((x > 0) & (z > 3))", "y ~ I(~(x > 0))", "y ~ I(~ill)", "y ~ I(1e-3 * x + .5)"),
    *("y ~ I(2 * t // 2)", "y ~ I(3 * t % 2)", "y ~ I(z ** 2)", "y ~ (x + z + t) ** 2"),
    *("y ~ np.log(z) + np.power(x, 2)", "y ~ np.log(z + 1)", "y ~ np.where(x > 0, 1, 0)"),
    *("y ~ C(arm, Sum)", "y ~ C(arm, Treatment('b'))", "y ~ C(t, Treatment(reference=2))"),
    *("y ~ C(t, levels=[3, 2, 1, 0])", "y ~ C(factor(t), Poly)", "y ~ C(x > 0)"),
    *("y ~ Q('dose mg')", "y ~ outer"),
    *("y ~ arm.isin(c('a', 'b'))", "y ~ t.isin([1, 2])", "y ~ I((x > 0).astype(int))"),
    *("y ~ I(z - z.mean())", "y ~ I(z - np.mean(z))", "y ~ abs(x)"),
    *("y ~ center(z) + standardize(x)", "y ~ 0 + cr(z, df=3)", "y ~ round(z)"),
    *("y ~ I(z.apply(lambda v: log(v)^2))", "y ~ arm.map({'a': 1, 'b': 2, 'c': 4})"),
    *("y ~ arm.str.contains(r'a|b')", "y ~ I(z / 1_000)", "y ~ x.fillna(0)", "y ~ z.clip(2, 4)"),
    *("y ~ I((z * 2).abs())", "y ~ I(x + frame.z)", "y ~ frame['z']", "y ~ I(z - cutoff)"),
    *("y ~ halve(z)", "y ~ halve(z + 1)", "y ~ pd.cut(z, [0, 2, 6])", "y ~ I(arm + sex)"),
    *("y ~ I(z - z[t == 0].mean())", "y ~ sex.str[:1]"),
    *("y ~ I((day - start).dt.days)", "y ~ I(day > '2020-02-01')", "y ~ C(day.dt.month)"),
    *("y ~ I((day - start) / np.timedelta64(7, 'D'))", "y ~ x + (z > 3)", "y ~ t % 2"),
    *("y ~ arm:sex", "y ~ np.where(x > 0, z, 0)", "y ~ z.where(x > 0, 0)"),
    *(
        "y ~ I(z > 3) + I(k == 2)",
        "y ~ x + offset(log(z))",
        "y ~ I(rank > 'low')",
    ),
]
BINOMIAL = ["cbind(k, t + 1) ~ x", "k + class_ ~ x", "sex ~ x", "I(y > 5) ~ x", "factor(t > 1) ~ z"]
SUBSETS = [
    *("t > 0 & z < 4", "t > 0 and not z > 4", "t == 0 or sex == 'f'", "1 < z < 4", "t in [1, 2]"),
    *("sex not in ['f']", "sex == ['f']", "t != [0, 3]", "~(t == 1)", "x.notna()", "index > 4"),
    *("`dose mg` > 0", "abs(log(z)) > 0.5", "t.isin([0, 2])", "z > z.mean()", "t % 2 == 0"),
    *("day >= '2020-01-20'", "sex.str.startswith('f')", "t in (1, 2)"),
    *("arctan(z) > 1", "z ** 2 > 4"),
]
CALLS = (
    [{"formula": formula} for formula in FORMULAS]
    + [{"formula": formula, "family": "binomial"} for formula in BINOMIAL]
    + [{"formula": "y ~ z", "subset": subset} for subset in SUBSETS]
)
MISREAD = [
    *("y^2 ~ x", "log(y) - log(z) ~ t", "y ~ I((x > 0) + (z > 3))", "y ~ I(2 * t %/% 2)"),
    *(
        "y ~ I(-ill)",
        "y ~ z + x - x",
        "y ~ z + x > 0",
        "y ~ ifelse(t > 4, x, z)",
        "y ~ x:z + x:sex",
    ),
    *(
        "y ~ I(z - min(z))",
        "y ~ t + offset(z) - offset(z)",
        "y ~ pmax(t, 1) + scale(z) + factor(sex)",
    ),
]
HERE = Path(__file__).parent


def halve(values):
    return values / 2


def study():
    frame = pd.DataFrame(json.loads((HERE / "frames.json").read_text(encoding="utf-8"))["data"])
    frame = frame.convert_dtypes().bfill().ffill()
    frame = frame.astype({"id": int, "t": int, "ill": bool, "arm": object, "sex": object})
    frame = frame.astype(dict.fromkeys(["x", "y", "z", "log.base", "dose mg"], float))
    frame["rank"] = pd.Categorical(frame["grade"], ["low", "mid", "high"], ordered=True)
    frame["class_"] = frame["class"]
    frame["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(frame)) * 2, "D")
    frame.loc[[3, 17], "x"] = frame.loc[[5], "y"] = np.nan
    frame.loc[8, "k"] = pd.NA
    return frame


def fit(call):
    """The local names are for the formulas."""
    frame = study()
    start, cutoff, outer = frame["day"][0], 2.5, np.sin(np.arange(len(frame)))  # noqa: F841
    return geeglm(data=frame, id="id", epsilon=1e-10, **call)


def saved(formula):
    results = fit({"formula": formula})
    entry = {"rows": pickle.dumps(results), "fitted": results.fittedvalues.to_dict()}
    entry |= {"params": results.params.to_dict(), "anova": anova(results)["X2"].tolist()}
    results.remove_data()
    return entry | {"rowless": pickle.dumps(results)}


if __name__ == "__main__":
    assert gee3.__version__.startswith("0.1")
    fits = [{"call": call, "params": fit(call).params.to_dict()} for call in CALLS]
    lines = ",\n".join(map(json.dumps, fits))
    (HERE / "released.json").write_text(f"[\n{lines}\n]\n", encoding="utf-8")
    misread = {formula: saved(formula) for formula in MISREAD}
    (HERE / "misread.xz").write_bytes(lzma.compress(pickle.dumps(misread, 5)))
