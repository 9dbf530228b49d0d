"""The main job, as a user of an installed package runs it. Run in an empty folder."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits

import d3po_xr

checkout = Path(__file__).resolve().parents[1]
command = Path(sys.executable).with_name("d3po-xr")

assert Path(d3po_xr.__file__).is_relative_to(sys.prefix), d3po_xr.__file__
for leaked in ("widgets", "notebooks"):
    assert importlib.util.find_spec(leaked) is None, f"{leaked} is installed as a global name"

kernel = np.exp(-0.5 * ((np.indices((11, 11)) - 5) ** 2).sum(0))
sky = d3po_xr.simulate((48, 64), n_sources=4, source_flux=(300, 1000), psf=kernel / kernel.sum())
for name in ("counts", "psf"):
    fits.writeto(f"{name}.fits", sky[name].values)
subprocess.run([command, "fit", "counts.fits", "--psf", "psf.fits", "-o", "result.nc"], check=True)

result = d3po_xr.load("result.nc")
assert result.attrs["converged"] == 1
np.testing.assert_allclose(result.expected.sum(), sky.counts.sum(), rtol=0.01)
assert result.d3po.sources().sizes["source"] > 0
assert Path("result.png").read_bytes().startswith(b"\x89PNG")
result.d3po.dashboard()

subprocess.run([command, "lab", "course", "--copy-only"], check=True)
course = {path.name for path in Path("course").glob("*.ipynb")}
notebooks = {path.name for path in checkout.glob("notebooks/*.ipynb")}
# A student's copy has no solutions.
assert course and course == {name for name in notebooks if ".solutions." not in name}

print(f"installed: fitted an image, built a dashboard and copied {len(course)} notebooks")
