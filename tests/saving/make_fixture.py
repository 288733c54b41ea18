"""Writes the fixture of the current format: python tests/saving/make_fixture.py

Run it with the code that is to be released. The files of released formats are never written again,
and must go on loading.
"""

import lzma
import pickle
import sys
from pathlib import Path

from gee3._saving import FORMAT
from gee3._saving.tree import PROTOCOL

sys.path.insert(0, str(Path(__file__).parents[1]))  # the name `tests` may be another package's
from saving import frozen, make_results


def main():
    # Each entry is pickled apart, so that one that fails to load does not hide the others.
    content = {
        "fits": {kind: frozen.freeze_fit(kind) for kind in frozen.FITS},
        "others": {kind: frozen.freeze_other(kind) for kind in frozen.OTHERS},
    }
    folder = Path(__file__).parent / f"format{FORMAT}"
    folder.mkdir(exist_ok=True)
    (folder / frozen.FILE).write_bytes(lzma.compress(pickle.dumps(content, PROTOCOL)))
    make_results.write(folder, trees_only=True)


if __name__ == "__main__":
    main()
