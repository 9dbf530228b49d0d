"""Panels that show a map, on any canvas."""

from dataclasses import dataclass, field
from typing import Any

import contourpy
import numpy as np
import xarray as xr
from scipy import special

from .panel import NOTHING, Colours, Columns, Interval, Panel, Windows, joined
from .plane import Canvas
from .scene import Scene, with_units

TITLES = {
    "counts": "Data",
    "diffuse": "Diffuse flux",
    "points": "Point sources",
    "uncertainty": "Diffuse uncertainty",
    "residual": "Residual",
    "expected": "Predicted counts",
    "true_diffuse": "True diffuse flux",
}
MOST_MARKS = 40


@dataclass
class Look:
    """What the user has chosen to see, and how."""

    log: bool = True
    palette: str = "inferno"
    percent: float = 99.9
    truth: bool = True
    markers: bool = True
    windows: dict[str, Interval] = field(default_factory=dict)


def colour_limits(values: np.ndarray, log: bool, percent: float) -> Interval:
    """Limits that hold `percent` of the values; positive and distinct whatever the values are."""
    values = values.ravel()[:: values.size // 100_000 | 1]
    values = values[np.isfinite(values) & (values > 0 if log else True)]
    if not values.size:
        return (1.0, 10.0) if log else (0.0, 1.0)
    low, high = map(float, np.percentile(values, [(100 - percent) / 2, (100 + percent) / 2]))
    if high - low <= 1e-6 * abs(high):
        low, high = (low / 2, high * 2) if high > 0 else (low, low + 1)
    return (max(low, high * 1e-6) if log else low), high


class Maps:
    """Draws maps on one canvas, and resamples one only when it or the zoom has changed."""

    def __init__(self, canvas: Canvas, look: Look) -> None:
        self.canvas, self.look = canvas, look
        self._rasters: dict[str, tuple[Any, ...]] = {}

    def raster(
        self, slot: str, array: xr.DataArray, rule: str, least: int = 1
    ) -> tuple[Columns, int]:
        names = (self.canvas.x.name, self.canvas.y.name)
        windows: Windows = {n: w for n, w in self.look.windows.items() if n in names}
        old = self._rasters.get(slot)
        if old is None or old[0] is not array or old[1] != windows:
            self._rasters[slot] = (array, windows, self.canvas.raster(array, windows, rule, least))
        return self._rasters[slot][2]

    def panel(
        self,
        scene: Scene,
        name: str,
        span: int,
        *,
        array: xr.DataArray | None = None,
        title: str | None = None,
        colours: Colours | None = None,
        guide: Columns = NOTHING,
    ) -> Panel:
        """The map `name` of a scene, or `array` drawn in its place and in its colours."""
        title = title or TITLES[name]
        if name == "residual":
            picture, merged = self._residual(scene)
        else:
            rule = "peak" if name == "points" else "mean"
            picture, merged = self.raster(title, scene[name] if array is None else array, rule)
        look, canvas = self.look, self.canvas
        truth = look.truth and not np.isnan(picture["image"]).all()
        # Each layer takes time to set up, so a map has only those that it may come to show.
        layers = {"image": picture, **canvas.furniture}
        if name == "diffuse" and "true_diffuse" in scene.ds:
            layers["true_contours"] = self._contours(scene["true_diffuse"]) if truth else NOTHING
        if name == "points" and "true_points" in scene.ds:
            layers["true_places"] = self._marks(canvas.true_sources(scene), truth)
        if name == "points":
            layers["places"] = self._marks(canvas.sources(scene), look.markers)
        if guide is not NOTHING:
            layers["guide"] = guide
        colours = colours or self.colours(scene, name, picture, merged)
        return Panel(title, canvas.x, canvas.y, layers, span, colours=colours, sky=canvas.sky)

    def _marks(self, places: Columns, wanted: bool) -> Columns:
        """The first of these places that are in view. More would hide the map."""
        seen = np.full(len(places["x"]), wanted)
        for key, axis in (("x", self.canvas.x), ("y", self.canvas.y)):
            low, high = sorted(self.look.windows.get(axis.name, axis.limits))
            seen &= (places[key] >= low) & (places[key] <= high)
        return {key: column[seen][:MOST_MARKS] for key, column in places.items()}

    def _residual(self, scene: Scene) -> tuple[Columns, int]:
        """Merged pixels get the residual of their summed counts. At few counts residuals lean
        negative, so a sum of them would show a deficit where there is none."""
        picture, merged = self.raster("counts sum", scene["counts"], "sum", scene.grain)
        if merged == 1:
            return self.raster("residual", scene["residual"], "mean")
        counts = picture["image"].astype(float)
        expected = self.raster("expected sum", scene["expected"], "sum", scene.grain)[0]["image"]
        size = np.sqrt(2 * special.kl_div(counts, expected).clip(0))
        return {**picture, "image": np.copysign(size, counts - expected).astype(np.float32)}, merged

    def colours(self, scene: Scene, name: str, picture: Columns, merged: int) -> Colours:
        look = self.look
        if name == "residual":
            label = f"Residual of {merged} pixels [σ]" if merged > 1 else "Deviance residual [σ]"
            return Colours(label, (-4, 4), False, "diverging")
        if name == "uncertainty":
            limits = colour_limits(scene[name].values, False, look.percent)
            return Colours("1 σ error [% of the flux]", limits, False, "viridis")
        if name == "points":
            peak = float(np.nanmax(scene[name].values, initial=0))
            floor = 1 / scene.typical_exposure
            limits = (floor if look.log else 0, max(peak, 10 * floor))
            return Colours(with_units("Flux", scene.flux_units), limits, look.log, look.palette)
        if name in ("counts", "expected"):
            # Merging pixels narrows the spread of counts, so the picture sets these limits.
            low, high = colour_limits(picture["image"], look.log, look.percent)
            if look.log and np.any(picture["image"] == 0):
                low /= 2  # or one photon would look like none
            return Colours("Counts per pixel", (low, high), look.log, look.palette)
        limits = colour_limits(scene[name].values, look.log, look.percent)
        return Colours(
            with_units("Flux per pixel", scene.flux_units), limits, look.log, look.palette
        )

    def _contours(self, truth: xr.DataArray) -> Columns:
        picture, _ = self.raster("truth", truth, "smooth")
        values = picture["image"][0]
        low, high = colour_limits(truth.values, True, 99)
        x, y = (
            picture[start][0] + picture[size][0] * (np.arange(n) + 0.5) / n
            for start, size, n in (("x", "dw", values.shape[1]), ("y", "dh", values.shape[0]))
        )
        if min(values.shape) < 2:
            return NOTHING
        tracer = contourpy.contour_generator(x, y, np.ma.masked_invalid(values))
        lines: list[Any] = [
            line for level in np.geomspace(low, high, 5)[1:-1] for line in tracer.lines(level)
        ]
        # A rough field has countless tiny islands, which would hide the map.
        return joined([line for line in lines if len(line) > max(values.shape) // 6])
