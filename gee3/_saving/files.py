"""Writes and reads files. An interrupted write leaves the old file as it was."""

import os
import pickle
import secrets
import shutil
from pathlib import Path
from typing import IO, Any

from gee3._errors import DataError
from gee3._saving import saved_state
from gee3._saving.tree import PROTOCOL, not_found, users_objects

File = str | os.PathLike[str] | IO[bytes]


def _dump(value: Any, stream: IO[bytes]) -> None:
    """Pickles the value. If an object of the user's is to blame for a failure, it says which."""
    try:
        pickle.dump(value, stream, PROTOCOL)
    except Exception:  # pickle lets through whatever an object raises
        for node in users_objects(saved_state(value)):
            try:
                pickle.dumps(node["object"], PROTOCOL)
            except Exception as error:
                raise pickle.PicklingError(
                    f"The model cannot be saved, because {node['place']!r} ({node['name']}) cannot "
                    f"be pickled: {error}. Define a function or class at the top level of a "
                    "module, not as a lambda or inside a function."
                ) from error
        raise


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (AttributeError, ImportError) as error:
            raise not_found(name, error) from error


def write(value: Any, file: File) -> None:
    if not isinstance(file, str | os.PathLike):
        _dump(value, file)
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
            _dump(value, stream)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(file: File) -> Any:
    try:
        if not isinstance(file, str | os.PathLike):
            return _Unpickler(file).load()
        with Path(file).expanduser().open("rb") as stream:
            return _Unpickler(stream).load()
    except (pickle.UnpicklingError, EOFError) as error:
        raise DataError(f"{file} is not a saved fit, or is cut short: {error}.") from error
