import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def trial():
    """A template: a control and a treated cluster of four."""
    return pd.DataFrame({"id": np.repeat([1, 2], 4), "treated": np.repeat([0, 1], 4)})
