"""Contrasts between means."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Literal

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from gee3._data.labelled import by_name
from gee3._errors import check_choice, show

Method = Literal["pairwise", "reference", "consecutive"] | Mapping[str, Sequence[float]]


def contrast_matrix(
    method: Method, labels: list[str], sign: str, reference: int = 0
) -> tuple[list[str], csr_array]:
    """The contrasts' names and (contrasts, means) coefficients. `sign` joins two labels."""
    size = len(labels)
    if isinstance(method, Mapping):
        if not method:
            raise ValueError("method holds no contrast.")
        for name, row in method.items():
            if np.shape(row) != (size,) or not np.isfinite(row).all():
                raise ValueError(
                    f"Contrast {show(name)} needs one finite coefficient for each of the {size} "
                    f"means that it compares, and has {show(row)}."
                )
        rows = [by_name(row, labels, f"Contrast {show(name)}") for name, row in method.items()]
        return list(method), csr_array(np.array(rows, dtype=float))
    later = np.arange(1, size)
    choices = {
        "pairwise": np.triu_indices(size, 1),
        "reference": (np.delete(np.arange(size), reference), np.full_like(later, reference)),
        "consecutive": (later, later - 1),
    }
    check_choice("method", method, choices)
    if size < 2:
        raise ValueError(
            "A contrast needs two means, and there is one in each group. Name a factor with more "
            "levels, or leave it out of `by`."
        )
    first, second = choices[method]
    names = [f"{labels[j]} {sign} {labels[k]}" for j, k in zip(first, second, strict=True)]
    units = eye_array(size, format="csr")
    return names, units[first] - units[second]


def interaction_matrix(factors: list[tuple[list[str], csr_array]]) -> tuple[list[str], csr_array]:
    """Contrasts of contrasts, from each factor's own. The last factor changes fastest."""
    names = product(*(names for names, _ in factors))
    joined = [" : ".join(f"({name})" for name in parts) for parts in names]
    return joined, csr_array(reduce(kron, (matrix for _, matrix in factors)))
