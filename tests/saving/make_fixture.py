"""Writes the fixture of the current format: python tests/saving/make_fixture.py

Run it once for each new format, with the code that is released. The files of earlier formats
stay, and must go on loading.
"""

import lzma
import pickle
import sys
from pathlib import Path

from gee3._saving import FORMAT
from gee3._saving.tree import PROTOCOL

sys.path.insert(0, str(Path(__file__).parents[1]))  # the name `tests` may be another package's
from saving import frozen


def main():
    # Each entry is pickled apart, so that one that fails to load does not hide the others.
    content = {
        "fits": {kind: frozen.freeze_fit(kind) for kind in frozen.FITS},
        "others": {kind: frozen.freeze_other(kind) for kind in frozen.OTHERS},
    }
    folder = Path(__file__).parent / f"format{FORMAT}"
    folder.mkdir()
    (folder / frozen.FILE).write_bytes(lzma.compress(pickle.dumps(content, PROTOCOL)))


if __name__ == "__main__":
    main()
