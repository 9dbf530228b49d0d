"""Sharp diffuse structure neither breaks into sources nor swallows them."""

import numpy as np
import pytest
import xarray as xr
from problems import fitted
from scipy import spatial

import d3po_xr
from d3po_xr.inference import patches, ridges
from d3po_xr.inference.footprints import Stamps, shares
from d3po_xr.inference.problem import Sources

Y, X = np.indices((96, 96))
GAP = 1.0 * (abs(X - 48.5) > 2)


def secure(ds, **options):
    result = ds.d3po.fit(draws=0, **options)
    assert result.converged
    table = result.d3po.sources()
    return result, table.isel(source=~table.tentative.values)


def point_map(places):
    flux = np.zeros(X.shape)
    for y, x, value in places:
        flux[y, x] = value
    return flux


def core(flux, width):
    return flux / (2 * np.pi * width**2) * np.exp(-0.5 * (np.hypot(Y - 48, X - 48) / width) ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_core_cut_by_a_chip_gap_stays_diffuse(seed):
    sky = {"diffuse": 2 + core(3000, 2), "points": point_map([(15, 15, 400)])}
    result, table = secure(d3po_xr.simulate(X.shape, exposure=GAP, psf=2.5, seed=seed, **sky))
    assert table.x.values == pytest.approx([15], abs=0.3)
    seen = GAP * (np.hypot(Y - 48, X - 48) < 8)
    assert float((seen * result.diffuse).sum()) == pytest.approx((seen * sky["diffuse"]).sum(), 0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_true_cluster_stays_a_cluster(seed):
    places = [(48, 48, 700), (44, 50, 500), (51, 44, 400), (52, 51, 300), (45, 44, 250)]
    ds = d3po_xr.simulate(X.shape, level=2, contrast=0.3, points=point_map(places), seed=seed)
    _, table = secure(ds)
    distance, row = spatial.cKDTree(np.column_stack([table.y, table.x])).query(
        np.array(places)[:, :2]
    )
    assert distance.max() < 0.5
    assert table.flux.values[row] == pytest.approx(np.array(places)[:, 2], rel=0.25)


@pytest.mark.parametrize("seed", [4, 5])  # on its way, the second breaks into nine sources
def test_a_thin_wavy_ring_is_no_string_of_sources(seed):
    angle, radius = np.arctan2(Y - 48, X - 48), np.hypot(Y - 48, X - 48)
    rim = np.exp(
        -0.5 * ((radius - 30 - 3 * np.sin(5 * angle)) / 1.3) ** 2 + 0.9 * np.sin(2 * angle)
    )
    ds = d3po_xr.simulate(X.shape, diffuse=1 + 15 * rim, n_sources=0, psf=2.5, seed=seed)
    assert secure(ds)[1].sizes["source"] == 0


@pytest.mark.parametrize("seed", [2, 3])
def test_a_catalogue_keeps_a_tight_group_out_of_the_diffuse_flux(seed):
    places = [(45, 47, 100), (47, 48, 213), (47, 52, 261), (48, 44, 60), (50, 49, 233)]
    points = point_map([*places, (52, 43, 402), (52, 46, 73)])
    ds = d3po_xr.simulate(X.shape, level=1, contrast=0.3, points=points, psf=4.5, seed=seed)
    result, _ = secure(ds, eta=1e-5 + points / 2)
    group = result.d3po.flux({"y": slice(40, 55), "x": slice(40, 56)})
    assert float(group.points) == pytest.approx(points.sum(), rel=0.1)


def filament(scale=1, **options):
    """A winding ridge with three sources on its crest, each 15 σ above a perfectly known sky."""
    y, x = np.indices((96 * scale,) * 2) / scale
    crest = 48 + np.rint(12 * np.sin(np.arange(96) / 14)).astype(int)
    ridge = np.exp(-0.5 * ((y - 48 - 12 * np.sin(x / 14)) / 1.8) ** 2)
    points, places = np.zeros(y.shape), scale * np.array([(crest[x], x) for x in (22, 44, 70)])
    points[tuple(places.T)] = 370
    sky = {"diffuse": (1 + 40 * ridge) / scale**2, "points": points, "psf": 2.5 * scale}
    return d3po_xr.simulate(y.shape, **sky, **options), places


@pytest.mark.parametrize("kind", ["plain", "wide psf", "two looks"])
def test_sources_on_a_filament_are_lifted_out(kind):
    ds, places = filament(3 if kind == "wide psf" else 1)
    if kind == "two looks":
        halves = [filament(exposure=0.5, seed=seed)[0] for seed in (0, 1)]
        ds = xr.concat(halves, "observation", data_vars=["counts", "exposure"])
    _, table = secure(ds)
    distance = spatial.cKDTree(places).query(np.column_stack([table.y, table.x]))[0]
    real = distance < 0.012 * ds.sizes["x"]
    # One of the three lies in the sharpest bend, where it is at the limit of detection.
    assert real.sum() >= 2 and (~real).sum() <= 1
    assert table.flux.values[real] == pytest.approx(370, rel=0.4)


def test_the_processes_agree_with_dense_algebra():
    family = ridges.processes(1.0)
    patterns = np.random.default_rng(0).normal(size=(2, 3, len(family.cells)))
    products = family.products(patterns)
    smooth = np.exp(-0.5 * spatial.distance.cdist(family.cells, family.cells, "sqeuclidean") / 9)
    covariance = np.eye(len(smooth)) + 3.2 * (smooth + 0.03 * smooth**4 + 3)
    row = 9 + 3  # the second shape at its fourth strength
    expected = patterns @ np.linalg.solve(covariance, patterns.swapaxes(1, 2))
    np.testing.assert_allclose(products[row], expected, atol=0.05)
    assert family.log_weight[row] == pytest.approx(-np.linalg.slogdet(covariance)[1] / 2, abs=0.02)


@pytest.mark.parametrize("kind", ["plane", "two looks", "winged sphere"])
def test_a_patch_holds_the_image_of_its_source(kind):
    _, problem, _ = fitted(kind)
    grid, response = problem.grid, problem.response
    sources = Sources.at(grid.inside[[len(grid.inside) // 2 + 7]], 2)
    sources.offset[:] = 0.3, -0.2
    cells = np.array([[0, 0], [1, 0], [0, -1]])
    pixels = patches.cell_pixels(grid, sources.anchor, cells, 3)
    assert len(np.unique(pixels)) == 27
    np.testing.assert_array_equal(pixels[0, 0], grid.neighbours(sources.anchor)[0])
    flux = np.bincount(pixels[0, 0], shares(sources.offset)[0], grid.size)
    image = response.total(response.apply(flux))[pixels].sum(-1)
    found = patches.binned_stamps(Stamps.of(problem, sources), pixels, grid.size)[:, 0]
    np.testing.assert_allclose(found, image, atol=0.01 * image.max())
