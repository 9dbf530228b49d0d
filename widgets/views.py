"""Which panels a result gets, and what a tap or a picked source does to them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from ..labelling import sky
from .lines import Track, spectrum
from .maps import TITLES, Look, Maps
from .panel import NOTHING, Axis, Columns, Panel, columns
from .plane import Plane
from .scene import Scene

_MOVING = "Drag pans, Ctrl + scroll zooms, and a row of the table goes to its source."


class View:
    """The state of a dashboard. It outlives a change of band, so the zoom does too."""

    hint = ""

    def __init__(self, scene: Scene, look: Look) -> None:
        self.scene, self.look = scene, look
        self._sample_number = 0
        self._sample: dict[str, xr.DataArray] = {}

    def choose(self, scene: Scene) -> None:
        self.scene = scene
        self.show_sample(self._sample_number)

    def show_sample(self, number: int) -> None:
        """Show a posterior draw, counted from 1, or the posterior mean for 0."""
        draws = self.scene.sample(number) if number and not self.scene.failure else ()
        self._sample = dict(zip(("diffuse", "points"), draws, strict=False))
        self._sample_number = number

    def map_names(self) -> list[str]:
        """The five maps of an image; predicted counts stand in where there are no errors."""
        fourth = "expected" if self.scene.get("uncertainty") is None else "uncertainty"
        return ["counts", "diffuse", "points", fourth, "residual"]

    def _map(self, maps: Maps, name: str, span: int, guide: Columns = NOTHING) -> Panel:
        panel = maps.panel(self.scene, name, span, array=self._sample.get(name), guide=guide)
        if name in self._sample:
            return replace(panel, title=f"{panel.title}: sample {self._sample_number}")
        return panel

    def overview(self) -> list[Panel]:
        """The panels of a plot that has no kernel behind it."""
        return self.panels()

    def panels(self) -> list[Panel]:
        raise NotImplementedError

    def tap(self, axis: str, x: float, y: float) -> None:
        raise NotImplementedError

    def go_to(self, source: int) -> None:
        raise NotImplementedError

    def _zoom(self, axis: Axis, centre: float, fraction: float) -> None:
        half = (axis.limits[1] - axis.limits[0]) * min(fraction, 1) / 2
        self.look.windows[axis.name] = (centre - half, centre + half)


class LineView(View):
    hint = _MOVING

    cursor: float | None = None

    def panels(self) -> list[Panel]:
        track = Track.of_line(self.scene, self.look)
        sample = self._sample.get("diffuse")
        return [
            track.flux("Diffuse flux and sources", 12, 200, sample=sample, cursor=self.cursor),
            track.counts(12, 140),
            track.residual(12, 80),
            spectrum(self.scene, self.look, 12, 120),
        ]

    def tap(self, axis: str, x: float, y: float) -> None:
        if axis == self.scene.dims[0]:
            self.cursor = x

    def go_to(self, source: int) -> None:
        (dim,) = self.scene.dims
        (self.cursor,) = self.scene.place(source, dim)
        axis = Track.of_line(self.scene, self.look).x
        self._zoom(axis, self.cursor, 120 / self.scene.ds.sizes[dim])


class ImageView(View):
    hint = "Click a map for the cut through that place. " + _MOVING

    def __init__(self, scene: Scene, look: Look) -> None:
        super().__init__(scene, look)
        self.plane = Plane(scene)
        self._maps = Maps(self.plane, look)
        self.vertical = False
        self.place = (float(np.mean(self.plane.x.limits)), float(np.mean(self.plane.y.limits)))
        if scene.sources.sizes["source"]:
            found = self.plane.sources(scene)
            self.place = (float(found["x"][0]), float(found["y"][0]))
        self.tap(self.plane.x.name, *self.place)

    def _grid(self, guide: Columns) -> list[Panel]:
        aspect = Panel("", self.plane.x, self.plane.y, {}, sky=self.plane.sky).aspect
        span = 6 if aspect < 0.7 else 4
        maps = [self._map(self._maps, name, span, guide) for name in self.map_names()]
        height = int(np.clip((70 * span - 64) * aspect + 20, 120, 320))
        return [*maps, spectrum(self.scene, self.look, span, height)]

    def overview(self) -> list[Panel]:
        return self._grid(NOTHING)

    def panels(self) -> list[Panel]:
        (x, y), plane = self.place, self.plane
        guide = columns(x=x, y=plane.y.limits) if self.vertical else columns(x=plane.x.limits, y=y)
        grid = self._grid(guide)
        # The cut goes under the first row, where it can be seen while tapping.
        row = 12 // grid[0].span
        return [*grid[:row], self._cut(), *grid[row:]]

    def _cut(self) -> Panel:
        plane, (x, y) = self.plane, self.place
        along, across = (plane.y, plane.x) if self.vertical else (plane.x, plane.y)
        cursor, level = (y, x) if self.vertical else (x, y)
        track = Track(self.scene, along, along.name, self.look, {across.name: level})
        where = {plane.x.name: x, plane.y.name: y}
        title = f"Cut through {self._describe(where)}"
        panel = track.flux(title, 12, 130, sample=self._sample.get("diffuse"), cursor=cursor)
        if plane.sky is None:
            return panel
        return replace(
            panel, sky={**plane.sky, "cut": {"axis": int(self.vertical), "level": level}}
        )

    def _describe(self, where: Mapping[str, float]) -> str:
        found = sky.to_sky(self.scene.ds, where) if self.plane.sky else None
        if found is None:
            return ", ".join(f"{dim} = {value:.6g}" for dim, value in where.items())
        pairs = zip(self.scene.frame.symbols, found, strict=True)
        return ", ".join(f"{symbol} = {float(value):.4f}°" for symbol, value in pairs).replace(
            "-", "−"
        )

    def tap(self, axis: str, x: float, y: float) -> None:
        plane = self.plane
        if axis == plane.x.name and y is not None:
            counts = self.scene["counts"]
            across, up = (plane.centres(counts, a.name) for a in (plane.x, plane.y))
            self.place = (
                float(across[np.abs(across - x).argmin()]),
                float(up[np.abs(up - y).argmin()]),
            )

    def go_to(self, source: int) -> None:
        x, y = self.scene.place(source, self.plane.x.name, self.plane.y.name)
        self.tap(self.plane.x.name, x, y)
        fraction = 40 / min(self.scene["counts"].shape)
        self._zoom(self.plane.x, x, fraction)
        self._zoom(self.plane.y, y, fraction)


class SphereView(View):
    hint = "Click the sky for a close-up. " + _MOVING

    def __init__(self, scene: Scene, look: Look) -> None:
        from . import sphere  # healpy is slow to import

        super().__init__(scene, look)
        assert scene.healpix is not None
        self._cells = sphere.Cells(scene.healpix)
        self._sky = sphere.Mollweide(self._cells, scene)
        self._whole = Maps(self._sky, look)
        self.shown = "diffuse"
        if scene.sources.sizes["source"]:
            self.go_to(0)
        else:
            self._look_towards(self._cells.vectors(np.nan_to_num(scene["counts"].values).argmax()))

    def _look_towards(self, vector: np.ndarray) -> None:
        from .sphere import angles

        lon, lat = angles(vector)
        self._look_at(float(lon) % 360, float(lat))

    def _look_at(self, lon: float, lat: float) -> None:
        from .sphere import CloseUp

        self.place = (lon, lat)
        self._close = CloseUp(self._cells, self.scene, lon, lat)
        self._near = Maps(self._close, self.look)
        for axis in (self._close.x, self._close.y):
            self.look.windows.pop(axis.name, None)

    def _titled(self, panel: Panel) -> Panel:
        name = sky.frame(self.scene.ds)
        frame = {"galactic": "Galactic"}.get(name or "", (name or "").upper())
        return replace(panel, title=f"{panel.title} ({frame} coordinates)") if name else panel

    def overview(self) -> list[Panel]:
        maps = [self._titled(self._map(self._whole, name, 6)) for name in self.map_names()]
        return [*maps, spectrum(self.scene, self.look, 6, 190)]

    def panels(self) -> list[Panel]:
        border = self._sky.from_vectors(self._close.border(self.look.windows))
        # The border breaks where it leaves one side of the ellipse for the other.
        jumps = np.abs(np.diff(border["x"], prepend=border["x"][0])) > 0.3
        guide = columns(x=np.where(jumps, np.nan, border["x"]), y=border["y"])
        whole = self._titled(self._map(self._whole, self.shown, 8, guide))
        close = [self._map(self._near, name, 4) for name in ("counts", "diffuse", "points")]
        where = "{:.1f}°, {:+.1f}°".format(*self.place).replace("-", "−")
        close[0] = replace(close[0], title=f"{TITLES['counts']} around {where}")
        return [whole, spectrum(self.scene, self.look, 4, 260), *close]

    def tap(self, axis: str, x: float, y: float) -> None:
        for canvas in (self._sky, self._close):
            if axis == canvas.x.name and y is not None:
                vector = canvas.to_vectors(np.array(x), np.array(y))
                if np.isfinite(vector).all():
                    self._look_towards(vector)

    def go_to(self, source: int) -> None:
        self._look_at(*self.scene.place(source, "lon", "lat"))


def view_of(result: xr.Dataset, chosen: Mapping[str, int], look: Look) -> View:
    """The view that suits a result's grid."""
    missing = [name for name in ("diffuse", "points", "expected", "residual") if name not in result]
    if missing:
        raise ValueError(
            f"This Dataset is not a result: it has no {missing[0]!r}. "
            "Call ds.d3po.fit() first, or ds.d3po.explore() to fit it interactively."
        )
    scene = Scene(result, chosen)
    if scene.healpix is not None:
        return SphereView(scene, look)
    return (LineView if len(scene.dims) == 1 else ImageView)(scene, look)
