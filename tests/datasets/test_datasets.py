import numpy as np
import pytest

from gee3 import datasets


@pytest.mark.parametrize(
    ("load", "cluster", "time", "rows", "clusters"),
    [
        (datasets.load_epilepsy, "patient", "visit", 236, 59),
        (datasets.load_wheeze, "child", "age", 2148, 537),
        (datasets.load_pigs, "pig", "week", 861, 72),
        (datasets.load_respdis, "patient", "visit", 444, 111),
    ],
)
def test_each_study_has_its_published_size_and_documented_columns(
    load, cluster, time, rows, clusters
):
    frame = load()
    assert (len(frame), frame[cluster].nunique()) == (rows, clusters)
    assert not frame.duplicated([cluster, time]).any()
    documented = {line.split()[0] for line in load.__doc__.splitlines() if line.strip()}
    assert set(frame.columns) <= documented


def test_epilepsy_is_long_with_patients_kept_together():
    frame = datasets.load_epilepsy()
    patients = frame.drop_duplicates(["patient", "treatment", "baseline", "age"])
    assert patients["treatment"].value_counts().to_dict() == {"placebo": 28, "progabide": 31}
    assert frame.loc[frame["patient"] == 49, "seizures"].tolist() == [102, 65, 72, 63]
    np.testing.assert_allclose(frame["log_base"], np.log(frame["baseline"] / 4), rtol=1e-13)


def test_wheeze_has_real_ages_and_187_smoking_mothers():
    frame = datasets.load_wheeze()
    assert sorted(frame["age"].unique()) == [7, 8, 9, 10]
    assert frame.groupby("child")["mother_smokes"].mean().sum() == 187


def test_pigs_have_numeric_doses_and_no_feed_in_the_first_week():
    frame = datasets.load_pigs()
    assert set(frame["copper"]) == {0, 35, 175}
    assert set(frame["vitamin_e"]) == {0, 100, 200}
    assert frame["feed"].isna().equals(frame["week"] == 1)
    assert (frame["week"] == 12).sum() == 69


def test_respdis_has_an_ordered_status_and_54_treated_patients():
    frame = datasets.load_respdis()
    assert frame["status"].min() == "poor" and frame["status"].max() == "excellent"
    assert frame.groupby("patient")["active"].mean().sum() == 54


def test_changing_a_frame_does_not_change_the_next_one():
    frame = datasets.load_epilepsy()
    frame["seizures"] = 0
    assert datasets.load_epilepsy()["seizures"].sum() > 0
