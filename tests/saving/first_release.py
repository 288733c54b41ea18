"""The questions that the fits of make_first_release.py answered when they were saved."""

from pathlib import Path

import numpy as np
import pandas as pd

FIXTURE = Path(__file__).parent / "format1" / "with_rows.pickle.xz"
FILLED = {"gappy": 1.0, "n": 2, "previous(until)": 3.0}


def typed(data):
    return data.assign(
        n=data["count"].astype("Int16").mask(data.gappy.isna()),
        flag=(data.z > 2).astype("boolean"),
        grade=data.arm.cat.as_ordered(),
        month=data.day.dt.to_period("D"),
        zoned=(data.day + pd.Timedelta(hours=22)).dt.tz_localize("America/New_York"),
        died=data.gappy.isna(),
    )


def _part(results, name, member):
    part = getattr(results, name, None)
    return [] if part is None else getattr(part, member)


def kept_answers(results, data, exog):
    """What needs no rows. A fit from arrays predicts for `exog`."""
    new = typed(data[8:16]).assign(**FILLED) if exog is None else exog
    return {
        "params": results.joint_results.params,
        "covariance": results.joint_results.cov_params(),
        "pvalues": results.pvalues,
        "counts": [results.nobs, results.model.num_group],
        "predict": results.predict(new),
        "staying": _part(results, "dropout_results", "params"),
        "staying errors": _part(results, "dropout_results", "bse"),
    }


def row_answers(results):
    """What is computed again from the saved rows. Every seventh row is enough."""
    by_row = {
        "fitted": results.fittedvalues,
        "resid": results.resid,
        "pearson": results.resid_pearson,
        "scale": _part(results, "scale_results", "fittedvalues"),
        "weights": getattr(results, "dropout_weights", []),
    }
    return {name: np.asarray(values)[::7] for name, values in by_row.items()} | {
        "cluster": results.working_correlation(results.model.group_labels[3]),
        "jackknife": results.get_robustcov_results("jackknife").bse,
    }


def refit(model):
    return model.fit(ctol=1e-10, maxiter=500).joint_results.params


def names(results):
    return [str(name) for name in pd.Series(results.joint_results.params).index]
