"""Results saved by earlier releases still open whole. Never rewrite the files in saved/."""

from pathlib import Path

import pytest
import xarray as xr

import d3po_xr

SAVED = Path(__file__).with_name("saved")


@pytest.mark.parametrize("load", [d3po_xr.load, xr.load_dataset])
def test_format_1_image(load, tmp_path):
    result = load(SAVED / "format-1-image.nc")
    assert result.d3po_format == 1 and int(result.counts.sum()) == 2319
    table = result.d3po.sources()
    assert table.flux.values == pytest.approx([726.200467, 298.954474])
    assert table.lon.values == pytest.approx([83.695157, 83.572544], abs=1e-6)
    flux = result.d3po.flux()
    assert float(flux.total) == pytest.approx(2581.43877)
    assert float(flux.total_std) == pytest.approx(59.6, rel=0.1)
    drawn = result.d3po.samples(30).mean("sample").sum()
    assert float(drawn.diffuse + drawn.points) == pytest.approx(2581, abs=60)
    assert result.d3po.validate().passed
    assert result.d3po.fit(start=result).converged
    result.d3po.to_fits(tmp_path / "result.fits")


def test_format_1_sphere_with_bands():
    result = d3po_xr.load(SAVED / "format-1-sphere-bands.nc")
    assert result.counts.sum("cells").values.tolist() == [1941, 915]
    assert result.d3po.sources().flux.values[0] == pytest.approx([667.84688, 329.20399])
    flux = result.d3po.flux()
    assert flux.total.values == pytest.approx([1936.13079, 910.26964])
    assert flux.total_std.values == pytest.approx([44.0, 30.2], rel=0.1)
