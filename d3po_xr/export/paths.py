"""What reading and writing both need to know of a path."""

import difflib
from pathlib import Path


class MissingFileError(FileNotFoundError, ValueError):
    """An input that does not exist. Callers may catch it as either of its bases."""


def missing_file(path: Path) -> MissingFileError:
    folder = path.absolute().parent
    alike = difflib.get_close_matches(path.name, [other.name for other in folder.glob("*")], 1)
    remedy = f"Did you mean {alike[0]}?" if alike else "Check the name and the folder."
    return MissingFileError(f"There is no file {path.name} in {folder}. {remedy}")


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in (".zgroup", "zarr.json"))
