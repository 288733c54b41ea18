"""gee3's figures in the manual's list of differences from geepack are those that the calls give."""

from pathlib import Path

import numpy as np
import pytest

from gee3 import datasets
from gee3.geepack import QIC, anova, geeglm, geese, ordgee

PAGE = Path(__file__).parents[2] / "docs" / "migrating-from-geepack.md"
EPILEPSY, WHEEZE, PIGS = datasets.load_epilepsy(), datasets.load_wheeze(), datasets.load_pigs()
WEIGHTS = "1 + 3 * (child %% 2)"


def wheezing(more="", **options):
    return ordgee(
        f"ordered(wheeze) ~ age + mother_smokes{more}", id="child", data=WHEEZE, **options
    )


def counts(formula, family, **options):
    return geeglm(formula, family, EPILEPSY, id="patient", **options)


def growth():
    zcor = [[1, b - a] for _, rows in PIGS.groupby("pig") for a, b in pairs_of(rows.week.tolist())]
    options = {"sca_link": "log", "cor_link": "fisherz", "corstr": "userdefined", "zcor": zcor}
    return geese("weight ~ week + start_weight", "~ week", "pig", data=PIGS, maxit=500, **options)


def pairs_of(values):
    return [(values[j], values[k]) for j, k in zip(*np.triu_indices(len(values), 1), strict=True)]


FIGURES = {
    "2.0382": lambda: wheezing(corstr="exchangeable").corr_results.params.item(),
    "-0.228": lambda: wheezing(" + offset(0.5 * mother_smokes)").params["mother_smokes"],
    "0.208": lambda: wheezing(weights=WEIGHTS).bse["mother_smokes"],
    "-0.135": lambda: counts(
        "cbind(seizures, baseline) ~ treatment", "binomial", weights="age"
    ).params.iloc[1],
    "-4322.8": lambda: QIC(geeglm("weight ~ week", "Gamma(log)", PIGS, id="pig"))["Quasi Lik"],
    "24.9": lambda: anova(counts("seizures ~ treatment + log_base", "poisson", std_err="jack"))[
        "X2"
    ].iloc[1],
    "6.15": lambda: growth().params["week"],
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("quoted", FIGURES)
def test_the_manual_quotes_what_the_call_gives(quoted):
    assert quoted in PAGE.read_text("utf-8")
    assert f"{FIGURES[quoted]():.{len(quoted.partition('.')[2])}f}" == quoted


def test_poly_learns_from_the_rows_outside_the_subset_too():
    """geepack 1.3.9 gives -2.409."""
    fit = counts("seizures ~ poly(age, 2)", "poisson", subset="patient > 9")
    assert fit.params.iloc[1] == pytest.approx(-2.409, abs=5e-4)
