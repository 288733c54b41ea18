"""Writes and reads pickles, so that a file is either the old one or the whole new one."""

import os
import pickle
import secrets
import shutil
from pathlib import Path
from typing import IO, Any

from gee3._errors import DataError
from gee3._saving.tree import PROTOCOL

File = str | os.PathLike[str] | IO[bytes]


def write(value: Any, file: File) -> None:
    if not isinstance(file, str | os.PathLike):
        pickle.dump(value, file, PROTOCOL)
        return
    path = Path(file).expanduser().resolve()  # a link stays a link
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist.")
    if path.exists() and not path.is_file():
        raise OSError(f"{str(path)!r} is not a regular file.")
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as stream:
            if path.exists():
                shutil.copymode(path, draft)
            pickle.dump(value, stream, PROTOCOL)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(file: File) -> Any:
    try:
        if not isinstance(file, str | os.PathLike):
            return pickle.load(file)
        with Path(file).expanduser().open("rb") as stream:
            return pickle.load(stream)
    except (pickle.UnpicklingError, EOFError) as error:
        raise DataError(f"{file} is not a saved fit, or is cut short: {error}.") from error
