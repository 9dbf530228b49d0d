"""Opens a student's own copy of the course in JupyterLab."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

_COURSE = Path(__file__).parent / "notebooks"


def main(
    folder: str | Path = "d3po-notebooks", *, launch: bool = True, jupyter_args: Sequence[str] = ()
) -> int:
    """Copy the notebooks that `folder` lacks, then run JupyterLab there; return its exit status."""
    folder = Path(folder).expanduser().resolve()
    notebooks = sorted(_COURSE.glob("*.ipynb"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        copied = sum(_copy_if_absent(notebook, folder / notebook.name) for notebook in notebooks)
    except OSError as error:
        raise ValueError(
            f"Cannot copy the notebooks to {folder} ({error.strerror}). Name another folder."
        ) from error
    print(f"Notebooks in {folder}: {copied} copied, {len(notebooks) - copied} left as they were.")
    if not launch:
        return 0
    command = [sys.executable, "-m", "jupyterlab", f"--ServerApp.root_dir={folder}"]
    first = f"--LabApp.default_url=/lab/tree/{notebooks[0].name}"
    sys.stdout.flush()
    with subprocess.Popen([*command, first, *jupyter_args]) as server:
        # Ctrl-C reaches JupyterLab from the terminal, and it asks before it shuts down.
        before = {
            signal.SIGINT: signal.signal(signal.SIGINT, signal.SIG_IGN),
            signal.SIGTERM: signal.signal(signal.SIGTERM, lambda *_: server.terminate()),
        }
        try:
            return server.wait()
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _copy_if_absent(source: Path, target: Path) -> bool:
    if os.path.lexists(target):
        return False
    # A copy cut short would pass for the student's own version ever after.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".copy") as beside:
        draft = Path(beside) / target.name
        draft.write_bytes(source.read_bytes())
        draft.rename(target)
    return True
