import dask.dataframe as dd
import pytest
from numpy.testing import assert_allclose

import gee3


@pytest.mark.parametrize(
    "terms",
    [
        "center(age) + standardize(x, ddof=1) + scale(w, rescale=False)",
        "poly(age + 2000, 5)",
        "poly(age, 2, raw=True)",
        "bs(age, knots=[35, 50])",
        "0 + cr(age, knots=[35, 50])",
        "0 + cc(age, knots=[35, 50], lower_bound=20)",
        "poly(np.exp(standardize(age)), 2) + I(center(x) * center(w))",
        "standardize(bs(age, knots=[45], degree=1))",
    ],
)
def test_transforms_learn_from_all_partitions(terms, data, from_parts, same_fit):
    data.loc[::7, "y"] = None  # these rows must not count
    bands = (data["age"] // 15).mask(data["id"] == 30, 0)  # the first partition has one row
    frame = from_parts([data[:0], *(part for _, part in data.groupby(bands))])
    found, expected = same_fit(f"y ~ {terms}", data, frame, shuffle=False)
    new = data.dropna().iloc[::50]
    assert_allclose(found.predict(new), expected.predict(new), rtol=1e-8)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("bs(age, df=5)", "quantiles"),
        ("cr(age, 4)", "quantiles"),
        ("cr(age, knots=[40], constraints='center')", "constraints='center'"),
        ("te(cr(age, knots=[40]), cr(x, knots=[0]))", r"te\(\)"),
        ("poly(t, 5)", "degree 5 needs more than 5 distinct values"),
        ("bs(age, knots=[90])", "above upper bound"),
    ],
)
def test_what_cannot_be_learned(term, cause, data):
    with pytest.raises(gee3.DataError, match=cause) as caught:
        gee3.distributed.gee(f"y ~ {term}", "id", dd.from_pandas(data, 2))
    assert term in str(caught.value)
