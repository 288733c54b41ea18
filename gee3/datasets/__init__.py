"""Four small published studies, each as a frame with one row per measurement.

Each function says where its values came from, and under what terms; ``export.R`` writes the files.
gee3's licence covers its code, not these measurements. Cite the study, not gee3, when you use one.
"""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["load_epilepsy", "load_pigs", "load_respdis", "load_wheeze"]


def load_epilepsy() -> _pd.DataFrame:
    """Seizure counts in a trial of progabide: 59 patients at 4 visits.

    Returns
    -------
    DataFrame
        236 rows, with these columns.

        =========  ===========================================================
        patient    1 to 59
        visit      1 to 4, each at the end of a two-week period
        seizures   the count in that period
        treatment  "placebo" or "progabide"
        baseline   the count in the eight weeks before the trial
        log_base   log(baseline / 4), the log of the baseline count per period
        age        in years
        =========  ===========================================================

    Notes
    -----
    From ``seizure`` in the R package geepack 1.3.9, which is under the GPL (version 3 or later) and
    states no separate terms for its data.

    References
    ----------
    Thall, P. F. and Vail, S. C. (1990). Some covariance models for longitudinal count data with
    overdispersion. Biometrics 46, 657-671.

    Examples
    --------
    >>> load_epilepsy().shape
    (236, 7)
    """
    return _read("epilepsy")


def load_wheeze() -> _pd.DataFrame:
    """Wheezing in 537 Ohio children at 4 ages, from the Six Cities study of air pollution.

    Returns
    -------
    DataFrame
        2,148 rows, with these columns.

        =============  =====================================================
        child          1 to 537
        age            7 to 10 years; geepack's ``ohio`` has this minus 9
        wheeze         1 if the child wheezed, else 0
        mother_smokes  1 if the mother smoked in the study's first year
        =============  =====================================================

    Notes
    -----
    From ``ohio`` in the R package geepack 1.3.9, which is under the GPL (version 3 or later) and
    states no separate terms for its data.

    References
    ----------
    Fitzmaurice, G. M. and Laird, N. M. (1993). A likelihood-based method for analysing
    longitudinal binary responses. Biometrika 80, 141-151.

    Examples
    --------
    >>> load_wheeze().shape
    (2148, 4)
    """
    return _read("wheeze")


def load_pigs() -> _pd.DataFrame:
    """Growth of 72 pigs over 12 weeks, in a 3 by 3 trial of copper and vitamin E.

    Returns
    -------
    DataFrame
        861 rows (three pigs lack the last week), with these columns.

        ============  ===============================================
        pig           the animal's number
        litter        one of 21 litters
        week          1 to 12
        weight        in kg
        feed          cumulative intake in kg; missing in week 1
        start_weight  the weight in week 1
        copper        0, 35 or 175 mg per kg of feed
        vitamin_e     0, 100 or 200 mg per kg of feed
        ============  ===============================================

    Notes
    -----
    From ``dietox`` in the R package geepack 1.3.9, which is under the GPL (version 3 or later) and
    states no separate terms for its data.

    References
    ----------
    Lauridsen, C., Højsgaard, S. and Sørensen, M. T. (1999). Influence of dietary rapeseed oil,
    vitamin E, and copper on the performance and the antioxidative and oxidative status of pigs.
    Journal of Animal Science 77, 906-916.

    Examples
    --------
    >>> load_pigs().shape
    (861, 8)
    """
    return _read("pigs")


def load_respdis() -> _pd.DataFrame:
    """An ordinal rating in a trial of a treatment for respiratory illness: 111 patients, 4 visits.

    Returns
    -------
    DataFrame
        444 rows, with these columns.

        =======  ================================================================
        patient  1 to 111
        visit    1 to 4
        status   ordered: "poor", "good" or "excellent"; geepack has 1, 2 and 3
        active   1 for the active treatment, 0 for placebo
        =======  ================================================================

    Notes
    -----
    From ``respdis`` in the R package geepack 1.3.9, which is under the GPL (version 3 or later) and
    states no separate terms for its data.

    References
    ----------
    Miller, M. E., Davis, C. S. and Landis, J. R. (1993). The analysis of longitudinal polytomous
    data: generalized estimating equations and connections with weighted least squares.
    Biometrics 49, 1033-1048.

    Examples
    --------
    >>> load_respdis()["status"].value_counts(sort=False).to_dict()
    {'poor': 80, 'good': 212, 'excellent': 152}
    """
    status = _pd.CategoricalDtype(["poor", "good", "excellent"], ordered=True)
    return _read("respdis").astype({"status": status})


def _read(name: str) -> _pd.DataFrame:
    with (_resources.files(__name__) / f"{name}.csv").open("rb") as file:
        return _pd.read_csv(file)
