"""The course: a student's own copy in JupyterLab, its solutions, and its X-ray data."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

_COURSE = Path(__file__).parent / "notebooks"
#: The cells that solve a notebook's exercises lie beside it, under its name with this ending.
_SOLUTIONS = ".solutions.ipynb"
_HOST = "https://raw.githubusercontent.com"
#: By folder, the origin of its files and their SHA-256 sums.
_DATA = {
    "rosat-pspc-pyproffit": (
        "domeckert/pyproffit/9a76ccbdca8248f6a5020d11ba97622086085cd4/validation",
        {
            "b_37.fits.gz": "466e9ed211fb953f7adc178ed5f82e899ec5a22aba07d11e7a9862ae57998d8d",
            "back_37.fits.gz": "64587c8158ac61f7dd42fbb5edbc82c6d990c7e635e8b32e0b6a61c874b1040a",
            "expose_mask_37.fits.gz": (
                "440fcc9fb339139e04f279f52daaec5278608d62f64177ed36e72b4a23a17ba4"
            ),
        },
    ),
    "chandra-casa": (
        "Asterics2020-Obelics/School2019/fb6eb734e35a855175633f7c2f309ac1c8987280/astropy/data",
        {
            "casa_0.5-1.5keV.fits.gz": (
                "512aaff08d6e00fbe39a69f01f5b4b8aa6b98e30ee454e90522c613edb8bba14"
            ),
            "casa_1.5-3.0keV.fits.gz": (
                "8192b63eda58cc4ebc69a233143b0b5c2654930acfa3cace9da204427bff65d3"
            ),
            "casa_4.0-6.0keV.fits.gz": (
                "81ab257112d73a527dd747a8d1f5b9cdd67a3f88356ad0f8884dceac3590f89d"
            ),
        },
    ),
}


def data(name: str) -> Path:
    """A folder of the course's X-ray files: within `D3PO_XR_DATA`, or else downloaded once."""
    import pooch

    if name not in _DATA:
        raise ValueError(f"The course has no data {name!r}. Choose from: {', '.join(_DATA)}.")
    given, (origin, checksums) = os.environ.get("D3PO_XR_DATA"), _DATA[name]
    folder = Path(given or pooch.os_cache("d3po-xr")).expanduser() / name
    for file, checksum in checksums.items():
        path, url = folder / file, f"{_HOST}/{origin}/{file}"
        if not given:
            with suppress(OSError, ValueError):
                pooch.retrieve(
                    url, checksum, file, folder, downloader=pooch.HTTPDownloader(timeout=20)
                )
        if not path.is_file() or pooch.file_hash(str(path)) != checksum:
            cause = "D3PO_XR_DATA is set" if given else "its download failed"
            raise OSError(f"{path} is missing or damaged, and {cause}. Save {url} there.")
    return folder


def course() -> list[Path]:
    return sorted(path for path in _COURSE.glob("*.ipynb") if not path.name.endswith(_SOLUTIONS))


def solved(notebook: Path) -> bytes:
    """A notebook of the course, with the solutions of its exercises at the end."""
    whole, more = (
        json.loads(path.read_bytes()) for path in (notebook, notebook.with_suffix(_SOLUTIONS))
    )
    whole["cells"] += more["cells"][1:]  # the first only says where they belong
    return json.dumps(whole, indent=1, ensure_ascii=False).encode()


def write_solutions(folder: str | Path) -> int:
    """Write the solved notebooks that `folder` lacks."""
    _hand_out(folder, {path.name: solved(path) for path in course()})
    return 0


def _hand_out(folder: str | Path, notebooks: Mapping[str, bytes]) -> Path:
    folder = Path(folder).expanduser().resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        copied = sum(_write_if_absent(text, folder / name) for name, text in notebooks.items())
    except OSError as error:
        raise ValueError(
            f"Cannot copy the notebooks to {folder} ({error.strerror}). Name another folder."
        ) from error
    print(f"Notebooks in {folder}: {copied} copied, {len(notebooks) - copied} left as they were.")
    return folder


def main(
    folder: str | Path = "d3po-notebooks", *, launch: bool = True, jupyter_args: Sequence[str] = ()
) -> int:
    """Copy the notebooks that `folder` lacks, then run JupyterLab there; return its exit status."""
    notebooks = course()
    folder = _hand_out(folder, {path.name: path.read_bytes() for path in notebooks})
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


def _write_if_absent(text: bytes, target: Path) -> bool:
    if os.path.lexists(target):
        return False
    # A copy cut short would pass for the student's own version ever after.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".copy") as beside:
        draft = Path(beside) / target.name
        draft.write_bytes(text)
        draft.rename(target)
    return True
