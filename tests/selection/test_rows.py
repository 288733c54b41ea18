"""Fits of different data are never compared."""

import pytest

import gee3

COMPARISONS = {
    "compare": lambda small, large: gee3.compare([small, large]),
    "anova": gee3.anova,
    "lic": lambda small, large: small.lic(large),
    "qic": lambda small, large: small.qic(large),
}


@pytest.mark.parametrize("comparison", COMPARISONS.values(), ids=COMPARISONS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: {"frame": frame[1:]}, "different rows: 3(19|20) and 3(20|19)"),
        (lambda frame: {"frame": frame[::-1]}, "another order"),
        (lambda frame: {"frame": frame.assign(y=frame["count"])}, "different responses"),
        (lambda frame: {"frame": frame.assign(id=frame.index % 80)}, "different clusters"),
        (lambda frame: {"var_weights": "w"}, "different weights"),
    ],
)
def test_different_data(fit, full, visits, comparison, change, message):
    with pytest.raises(gee3.DataError, match=message):
        comparison(fit("y ~ x", **change(visits)), full)


def test_the_clusters_labels_do_not_matter(fit, full, visits):
    keywords = {"cov_struct": "exchangeable"}
    renamed = fit("y ~ x", frame=visits.assign(id=-visits["id"]), **keywords)
    assert renamed.lic(full) == pytest.approx(fit("y ~ x", **keywords).lic(full))


def test_a_model_in_place_of_a_fit(full):
    with pytest.raises(TypeError, match=r"Call its fit\(\) first"):
        gee3.select(full.model)
