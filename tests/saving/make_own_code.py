"""Saves fits in which gee3 0.1 ran a parent's code for the user's own, with their fitted values.

The fixture is written by that release, as make_first_release.py describes.
"""

import lzma
import pickle

import numpy as np
import statsmodels.api as sm
import study
from own_code import FIXTURE, Shifted

import gee3


def main():
    assert gee3.__version__.startswith("0.1."), "Put the first release on the path."
    binomial = sm.families.Binomial()
    binomial.variance = sm.families.varfuncs.mu
    shifted = sm.families.Gaussian(Shifted(), check_link=False)
    content = []
    for formula, family in (("ill ~ x", binomial), ("y ~ x", shifted)):
        results = gee3.gee(
            formula, "id", study.study()[["id", "ill", "x", "y"]], family=family
        ).fit()
        content.append((pickle.dumps(results, 4), np.asarray(results.resid_pearson)))
    FIXTURE.write_bytes(lzma.compress(pickle.dumps(content, 4)))


if __name__ == "__main__":
    main()
