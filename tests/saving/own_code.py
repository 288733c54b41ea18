"""A user's link, which a saved fit refers to by name."""

from pathlib import Path

from statsmodels.genmod.families import links

FIXTURE = Path(__file__).parent / "format1" / "own_code.pickle.xz"


class Shifted(links.Identity):
    def __call__(self, p):
        return p - 5

    def inverse(self, z):
        return z + 5
