"""Write beside the target and rename into place, so that no failure costs an earlier output."""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .paths import is_zarr

PathLike = str | os.PathLike[str]
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SHORT_WRITE = r"space|requested and \d+ written|File too large"


def check_target(path: PathLike, overwrite: bool) -> Path:
    """The real place of an output, if it may be written. Cheap: call it before a long job too."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise ValueError(f"Cannot write {path}: its folder is read-only. Choose another.")
    if target.exists() and not (target.is_file() or is_zarr(target)):
        raise ValueError(
            f"Cannot write {path}: it exists and is neither a file nor a Zarr store, "
            "so it is never replaced. Choose another name."
        )
    if target.exists() and not overwrite:
        raise ValueError(
            f"{path} exists. Choose another name, or replace it with overwrite=True "
            "(--overwrite on the command line)."
        )
    return target


@contextmanager
def replacing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write a file or folder at; it becomes `path` if the block succeeds."""
    target = check_target(path, overwrite)
    with _naming_a_full_disk(path):
        folder = Path(tempfile.mkdtemp(prefix=".d3po-", suffix=".partial", dir=target.parent))
    draft, earlier = folder / target.name, folder / "earlier"
    try:
        with _naming_a_full_disk(path):
            yield draft
            if draft.is_file():
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
        check_target(path, overwrite)  # the target may have appeared during a long write
        if target.exists() and (target.is_dir() or draft.is_dir()):
            target.rename(earlier)  # no portable call swaps folders in one step
        draft.replace(target)
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _naming_a_full_disk(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # Astropy and NumPy word a short write themselves, with no error number.
        if error.errno not in _FULL and not re.search(_SHORT_WRITE, str(error)):
            raise
        cause = os.strerror(error.errno or errno.ENOSPC)
        kept = " The earlier one is kept." if os.path.exists(path) else ""
        full = OSError(
            f"Cannot write {path}: {cause}. Free some room, or choose another folder.{kept}"
        )
        full.errno = error.errno or errno.ENOSPC
        raise full from error
