"""The dashboards in real JupyterLab. What the page plots is compared with the kernel's Dataset."""

from functools import partial

import numpy as np
import pytest

pytestmark = pytest.mark.browser

# Each sky has one source so bright that any working solver finds it.
LINE = """
import numpy as np
ds = d3po_xr.simulate(256, points=5000.0 * (np.arange(256) == 70))
"""
IMAGE = """
import numpy as np
points = np.zeros((48, 64))
points[10, 45] = 5000
ds = d3po_xr.simulate(points.shape, points=points)
"""
DASHBOARD = "result = ds.d3po.fit(progress=False)\nresult.d3po.dashboard()"
FLUX = "Diffuse flux and sources"


def test_line(run):
    tab = run(LINE, DASHBOARD)
    tab.plots(FLUX, "diffuse", "result.diffuse")

    tab.page.get_by_label("Sample", exact=True).fill("2")
    tab.page.keyboard.press("Enter")
    tab.plots(FLUX, "sample", "result.d3po.samples(1, seed=2).diffuse")

    tab.page.get_by_label("Truth").uncheck()
    tab.until(f"values('{FLUX}', 'truth').length === 0")
    tab.choose("Scale", "linear")
    tab.until(f"figure('{FLUX}')?.y_scale.type === 'LinearScale'")

    tab.page.locator(".d3po-table tbody tr").first.click()
    tab.until("figure('Residual').x_range.end < 200")
    assert np.mean(tab.window("Residual")) == pytest.approx(70, abs=1)


def test_image_and_reload(run):
    tab = run(IMAGE, DASHBOARD)
    tab.plots("Diffuse flux", "image", "result.diffuse")

    tab.tap("Data", 20, 30, then="Cut through x = 20, y = 30")
    tab.plots("Cut", "diffuse", "result.diffuse.sel(y=30)")
    assert tab.get("values('Cut', 'two_sigma').length") == 2 * 64
    tab.choose("Cut", "vertical")
    tab.plots("Cut", "diffuse", "result.diffuse.sel(x=20)")

    counts = tab.python("int(ds.counts[10, 45])")
    hover = partial(tab.page.mouse.move, steps=3)
    tab.aim(hover, ("Data", 45, 10), f"/Value:\\s*{counts}$/.test(tooltip('Data'))")

    tab.page.keyboard.down("Control")
    tab.page.mouse.wheel(0, -300)
    tab.page.keyboard.up("Control")
    tab.until("figure('Residual').x_range.start > 5")
    zoom = tab.window("Data")
    assert tab.window("Residual") == zoom
    tab.until_python(f"list(_.look.windows.get('x', [])) == {zoom}")

    tab.reload()
    tab.until("(start) => figure('Data')?.x_range.start === start", zoom[0])
    assert tab.window("Diffuse flux") == zoom
    tab.plots("Cut through x = 20, y = 30", "diffuse", "result.diffuse.sel(x=20)")
    tab.press("Zoom out")
    tab.until("figure('Data').x_range.start === -0.5")


def test_sphere(run):
    tab = run("ds = d3po_xr.simulate(nside=8, n_sources=1, source_flux=(4000, 5000))", DASHBOARD)
    # On Mollweide's equator x is proportional to longitude, which rises to the left.
    around = "['95.', '96.'].some((lon) => figure(`Data around ${lon}`))"
    tab.aim(tab.page.mouse.click, ("Diffuse flux", -1.0625, 0), around)
    centre = tab.get("values('Data around', 'image', 'image')[120 * 240 + 120]")
    cell = "__import__('healpy').ang2pix(8, 95.625, 0, lonlat=True)"
    assert centre == tab.python(f"int(ds.counts[{cell}])")

    tab.choose("Map", "Residual")
    tab.until("values('Residual', 'image', 'image')?.some((value) => value < 0)")
    assert tab.get("values('Residual', 'graticule').length") > 100


def test_fit_panel(run):
    # The fit is held after its first cycle until Stop has been pressed, however fast it is.
    tab = run(
        IMAGE,
        "import threading\n"
        "gate = threading.Event()\n"
        "panel = ds.d3po.explore(callback=lambda fit: not gate.wait())\n"
        "panel.controls['stop'].on_click(lambda button: gate.set())\n"
        "panel",
    )
    tab.until("values('Diffuse flux', 'image', 'image')?.every(Number.isNaN)")
    tab.press("Fit")
    tab.until("values('Diffuse flux', 'image', 'image').every(Number.isFinite)")
    assert tab.python("panel.result is None"), "the kernel answers while the fit is under way"

    tab.press("Stop")
    tab.page.get_by_text("Stopped, not converged, after 1 cycle").wait_for()
    assert tab.python("panel.result.attrs['stop_reason']") == "stopped"

    tab.press("Keep and compare")
    tab.until("figure('Kept: diffuse flux') !== undefined")
    tab.nudge("σ")
    tab.page.get_by_text("fit(sigma=3.16, start=result)").wait_for()
    tab.plots("Latest: diffuse flux", "image", "panel.result.diffuse")
    tab.plots("Kept: diffuse flux", "image", "panel.kept.diffuse")


def test_sandbox_and_static_plot(run):
    tab = run("box = d3po_xr.widgets.sandbox(size=32)\nbox", "box.wait().d3po.plot()")
    tab.nudge("Exposure")
    tab.until_python("float(box.result.exposure.max()) > 1.5")
    tab.plots("Data", "image", "box.observation.counts")
    tab.page.get_by_text("of 12 sources found").wait_for()

    frame = tab.page.frame_locator(".jp-OutputArea iframe")
    frame.locator(".bk-Figure").nth(5).wait_for(state="attached")
    assert frame.locator(".bk-Figure").count() == 6


def test_saved_plot_needs_no_server_and_labels_the_sky_as_astropy_does(new_tab, tmp_path):
    from astropy.io import fits
    from astropy.wcs import WCS

    import d3po_xr

    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ("GLON-TAN", "GLAT-TAN"), (0, 40)
    wcs.wcs.crpix, wcs.wcs.cdelt = (20, 16), (-0.25, 0.25)
    counts = d3po_xr.simulate((32, 40), n_sources=2).counts.values
    fits.writeto(tmp_path / "counts.fits", counts, wcs.to_header())
    result = d3po_xr.read(tmp_path / "counts.fits", psf=2.5).d3po.fit()
    d3po_xr.widgets.save(result.d3po.plot(), tmp_path / "plot.html")

    tab = new_tab()
    tab.page.goto((tmp_path / "plot.html").as_uri())
    tab.until("window.Bokeh?.documents[0]?.is_idle")
    ticks, labels = tab.get(
        """() => {
            const {x_range, below: [axis]} = Bokeh.documents[0].get_model_by_name("Data");
            const ticks = axis.ticker.get_ticks(x_range.start, x_range.end, x_range, 0).major;
            return [ticks, axis.formatter.doFormat(ticks, {loc: 0})];
        }"""
    )
    first, second = result.x.values[:2]
    lon, _ = wcs.pixel_to_world_values((np.array(ticks) - first) / (second - first), -0.5)
    stated = np.array([float(label.rstrip("°")) for label in labels])
    assert len(stated) >= 2
    np.testing.assert_allclose((lon - stated + 180) % 360, 180, atol=0.01)
