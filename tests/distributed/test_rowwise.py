import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gee3


def softplus(values):
    return np.log1p(np.exp(values))


def demeaned(values):
    return values - values.mean()


SCOPE = {"pd": pd, "cut": pd.cut, "expit": expit, "softplus": softplus, "demeaned": demeaned}
SCOPE |= {"edges": [0, 30, 50, 99], "outside": np.arange(4.0), "shift": 3}


@pytest.mark.parametrize(
    "terms",
    [
        "softplus(x) + expit(x) + np.sqrt(age + shift) + abs(x) + round(w, 1)",
        "np.where(x > 0, x, w) + x.clip(-1, 1) + np.select([w > 1, x > 1], [1, age], 0)",
        "pd.cut(age, edges) + cut(w, [0, 1, 2], labels=['b', 'a']) + t.isin([8, 9])",
        "arm.str.startswith('p') + I(arm.str[0] == 'l') + day.dt.day + Q('w').values",
        "gappy.fillna(0) + pd.isna(gappy) + I((x > 0) & ~(w > 1))",
    ],
)
def test_row_by_row_expressions_work(terms, data, same_fit):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["id"], "D")
    data["gappy"] = data["x"].mask(data["t"] == 9)
    same_fit(f"y ~ {terms}", data, eval_env=SCOPE)


def unreadable(_):
    raise AssertionError("The refusal must come before any data is read.")


@pytest.mark.parametrize(
    ("term", "operation"),
    [
        ("I(x - x.mean())", ".mean"),
        ("I(x / np.std(x))", "np.std()"),
        ("x.shift()", ".shift"),
        ("x.rank()", ".rank"),
        ("np.cumsum(x)", "np.cumsum()"),
        ("np.maximum.accumulate(x)", "np.maximum.accumulate()"),
        ("I(x - min(x))", "as a whole"),
        ("I(x / len(x))", "as a whole"),
        ("I(x - x[0])", "indexing"),
        ("arm.str.len().count()", ".count"),
        ("arm.str.len()[0]", "indexing"),
        ("arm.str.get_dummies()", ".get_dummies"),
        ("x.apply('cumsum')", ".apply"),
        ("np.matmul(x, x)", "np.matmul()"),
        ("x.groupby(id).transform('mean')", ".groupby"),
        ("demeaned(x)", ".mean"),
        ("center(x.diff())", ".diff"),
        ("pd.qcut(x, 4)", "pd.qcut()"),
        ("pd.cut(x, 4)", "pd.cut()"),
        ("t.isin(ward)", "looking values up"),
        ("arm.astype('category').cat.codes", ".cat"),
        ("x.fillna(method='ffill')", "other rows"),
        ("I(x * outside)", "neither a column nor a single value"),
        ("I(outside)", "no column"),
        ("C(t, levels=t.unique())", ".unique"),
        ("bs(x, knots=np.quantile(x, [0.5]))", "np.quantile()"),
    ],
)
def test_other_expressions_are_refused_by_name(term, operation, data):
    frame = dd.from_map(unreadable, [0], meta=data[:0])
    pattern = f"{re.escape(term)}.* on a Dask frame: it uses .*{re.escape(operation)}"
    with pytest.raises(gee3.DataError, match=pattern):
        gee3.distributed.gee(f"y ~ {term}", "id", frame, eval_env=SCOPE)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("I(y - y.mean()) ~ x", {}),
        ("y ~ offset(x.mean() * w)", {}),
        ("y ~ x", {"scale_formula": "~ I(x - x.mean())"}),
        ("y ~ x", {"corr_formula": "~ pair_mean(x - x.mean())"}),
        ("y ~ x", {"corr_formula": "~ I(lag(t) - lag(t).mean())"}),
    ],
)
def test_every_formula_is_checked(formula, options, data):
    with pytest.raises(gee3.DataError, match=r"it uses \.mean"):
        gee3.distributed.gee(formula, "id", dd.from_pandas(data, 2), **options)
