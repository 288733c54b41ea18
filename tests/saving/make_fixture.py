"""Writes the fixtures of the current format: python tests/saving/make_fixture.py

Run it once for each new format. The files of earlier formats stay, and must go on loading.
"""

import pickle
from pathlib import Path

import study

from gee3._saving import FORMAT


def main():
    folder, data = Path(__file__).parent / f"format{FORMAT}", study.study()
    folder.mkdir()
    results = study.FITS["three formulas"](data)
    results.save(folder / "fit.pickle")

    # Each entry is pickled apart, so that one that fails to load does not hide the others.
    kinds = {}
    for kind, fit in study.FITS.items():
        results = fit(data)
        answers = study.without_rows(results, data)
        results.remove_data()
        kinds[kind] = pickle.dumps(results), answers
    (folder / "without_rows.pickle").write_bytes(pickle.dumps(kinds))


if __name__ == "__main__":
    main()
