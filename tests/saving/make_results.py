"""Freezes the results that a release could pickle.

    PYTHONPATH=<the release's source> python tests/saving/make_results.py format1

The files in format1 and format2 come from gee3 0.1 (commit b67d215) and 0.2.0 (c3350ec). Those
pickles hold objects of pandas and statsmodels, so they were made with the lowest versions that
pyproject.toml declares, whose pickles later versions read. make_fixture.py writes later formats.
"""

import lzma
import pickle
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # the name `tests` may be another package's
from saving import results


def write(folder, trees_only=False):
    """With `trees_only`, every result that pickles as a tree must do so."""
    warnings.simplefilter("ignore")
    content = {}
    for kind, (make, _) in results.KINDS.items():
        if trees_only and kind.startswith(results.NOT_TREES):
            continue
        try:
            value = make()
            answers = results.answers(kind, value)
            saved = pickle.dumps(value, 5)
            pickle.loads(saved)
        except Exception as error:  # the release lacked it, or could not pickle it
            if trees_only:
                raise
            print(f"Left out: {kind}: {error!r:.100}")
            continue
        content[kind] = saved, answers
    (folder / results.FILE).write_bytes(lzma.compress(pickle.dumps(content, 5)))


if __name__ == "__main__":
    write(Path(__file__).parent / sys.argv[1])
