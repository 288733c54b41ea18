"""geepack's frozen numbers, and the frames that reference.R gives it."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from gee3 import datasets


@pytest.fixture(scope="session")
def geepack_gives():
    return json.loads(Path(__file__).with_name("reference.json").read_text("utf-8"))


@pytest.fixture(scope="session")
def studies():
    epilepsy = datasets.load_epilepsy()
    row = np.arange(1, len(epilepsy) + 1)
    epilepsy["w"] = 1 + row % 3
    epilepsy["week"] = 2 ** (epilepsy["visit"] - 1)
    epilepsy["shuffled"] = epilepsy["visit"].map({1: 2, 2: 1, 3: 4, 4: 3})
    left_early = epilepsy["patient"].isin([3, 21]) & (epilepsy["visit"] > 1)
    gaps = epilepsy[(row % 7 != 0) & ~left_early].assign(patient=lambda d: 100 - d["patient"])
    patients = gaps.groupby("patient", sort=False)
    lags = [
        later - earlier
        for _, visits in patients["visit"]
        for k, earlier in enumerate(visits, 1)
        for later in visits.iloc[k:]
    ]
    return SimpleNamespace(
        epilepsy=epilepsy,
        wheeze=datasets.load_wheeze(),
        pigs=datasets.load_pigs(),
        gaps=gaps,
        gap_lags=np.array(lags),
        gap_ages=np.c_[np.ones(59), patients["age"].first() / 30],
    )
