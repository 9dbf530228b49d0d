"""The notebooks run, and `d3po-xr lab` hands them out without losing anyone's edits."""

import json
import re
from pathlib import Path

import pytest

from d3po_xr import lab

ROOT = Path(__file__).resolve().parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
REAL_DATA = ROOT.parent / "shared" / "data"
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

# Without the real files, simulated skies take their place, so that every cell still runs.
STAND_INS = """
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS
import d3po_xr

def stand_in_image():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ("GLON-CAR", "GLAT-CAR"), (-0.05, 0.05)
    fits.writeto("stand-in.fits", d3po_xr.simulate((40, 80)).counts.values, wcs.to_header())
    return d3po_xr.read("stand-in.fits", psf=2.5)

def stand_in_catalogue(name):
    columns = {"name": ["a", "b"], "lon": [358.0, 359.0], "lat": [1.0, 0.5], "flux": [50.0, 900.0]}
    return xr.Dataset({key: ("source", column) for key, column in columns.items()})

d3po_xr.examples.fermi_galactic_centre = stand_in_image
d3po_xr.examples.fermi_catalogue = stand_in_catalogue
d3po_xr.examples.fermi_all_sky = lambda nside: d3po_xr.simulate(nside=nside)
"""

# Panels show their errors instead of raising them.
RECORD_PANELS = """
import ipywidgets

every_widget = []
construct = ipywidgets.VBox.__init__

def record(self, *arguments, **options):
    construct(self, *arguments, **options)
    every_widget.append(self)

ipywidgets.VBox.__init__ = record
"""
PANELS_ARE_SOUND = """
from d3po_xr.widgets.shell import Shell

shells = [widget for widget in every_widget if isinstance(widget, Shell)]
assert shells
for shell in shells:
    if hasattr(shell, "wait"):
        assert shell.wait() is not None, shell.error.value
    assert shell.error.value == "", shell.error.value
"""


@pytest.mark.notebook
@each_notebook
def test_notebook_runs(path, tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("D3PO_XR_DATA", str(REAL_DATA))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    if not REAL_DATA.is_dir():
        notebook.cells.insert(0, nbformat.v4.new_code_cell(STAND_INS))
    notebook.cells.insert(0, nbformat.v4.new_code_cell(RECORD_PANELS))
    notebook.cells.append(nbformat.v4.new_code_cell(PANELS_ARE_SOUND))
    NotebookClient(notebook, timeout=600, startup_timeout=300).execute(cwd=str(tmp_path))
    shown = [
        kind for c in notebook.cells for o in c.get("outputs", []) for kind in o.get("data", {})
    ]
    assert "application/vnd.jupyter.widget-view+json" in shown


@each_notebook
def test_notebook_is_kept_without_outputs_and_its_links_hold(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    assert not any(cell.get("outputs") for cell in cells)
    text = "".join(line for cell in cells for line in cell["source"])
    assert "## Exercises" in text
    assert set(re.findall(r"\]\((\S+\.ipynb)\)", text)) <= {other.name for other in NOTEBOOKS}


def test_lab_copies_what_is_missing_and_never_overwrites(tmp_path, capsys):
    folder = tmp_path / "my course"
    assert lab.main(folder, launch=False) == 0
    edited, deleted, linked = (folder / path.name for path in NOTEBOOKS[:3])
    edited.write_text("my answers")
    deleted.unlink()
    linked.unlink()
    linked.symlink_to(tmp_path / "on a drive that is not mounted")

    lab.main(folder, launch=False)
    assert edited.read_text() == "my answers"
    assert deleted.read_bytes() == NOTEBOOKS[1].read_bytes()
    assert linked.is_symlink() and not linked.exists()
    assert sorted(path.name for path in folder.iterdir()) == [path.name for path in NOTEBOOKS]
    assert f"1 copied, {len(NOTEBOOKS) - 1} left as they were" in capsys.readouterr().out


def test_lab_refuses_a_file_as_its_folder(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="Name another folder"):
        lab.main(tmp_path / "notes", launch=False)
    assert (tmp_path / "notes").read_text() == "mine"
