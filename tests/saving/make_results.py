"""Freezes the results that a release could pickle.

    PYTHONPATH=<the release's source> python tests/saving/make_results.py format1

The files of format1 and format2 come from gee3 0.1 (commit b67d215) and 0.2.0 (c3350ec). Those
pickles hold objects of pandas and statsmodels, so they were made with the lowest versions that
pyproject.toml declares, whose pickles later versions read.
"""

import lzma
import pickle
import sys
import warnings
from pathlib import Path

import results


def main():
    warnings.simplefilter("ignore")
    content = {}
    for kind, (make, _) in results.KINDS.items():
        try:
            value = make()
            answers = results.answers(kind, value)
            saved = pickle.dumps(value, 5)
            pickle.loads(saved)
        except Exception as error:  # the release lacked it, or could not pickle it
            print(f"Left out: {kind}: {error!r:.100}")
            continue
        content[kind] = saved, answers
    path = Path(__file__).parent / sys.argv[1] / results.FILE
    path.write_bytes(lzma.compress(pickle.dumps(content, 5)))


if __name__ == "__main__":
    main()
