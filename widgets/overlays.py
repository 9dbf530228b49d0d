"""A map of the sky on which HoloViews elements are laid by longitude and latitude."""

from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh  # noqa: F401  (fills the registry)
import numpy as np

from .plane import Canvas

_SKY_NAMES = {"ra", "lon", "l", "glon", "longitude", "raj2000"}


class Overlay(hv.Overlay):
    """Named as its parent, because HoloViews looks up options by the name of a class.

    It keeps its colour bar and axes under `*`, which HoloViews would drop with its options.
    """

    canvas: Canvas | None = None

    def clone(self, *arguments: Any, **options: Any) -> Any:
        copy = super().clone(*arguments, **options)
        if isinstance(copy, Overlay):
            copy.canvas = self.canvas
        return copy

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, hv.Element | hv.Overlay):
            return super().__mul__(other)
        added = list(other) if isinstance(other, hv.Overlay) else [other]
        both = Overlay([*self, *map(self._placed, added)])
        both.canvas = self.canvas
        return both.opts(backend="bokeh", **self.opts.get("plot", "bokeh", defaults=False).kwargs)

    def _placed(self, element: Any) -> Any:
        if self.canvas is None or self.canvas.sky is None:
            return element
        if isinstance(element, hv.Text):
            x, y = self._projected([np.array([[element.x, element.y]])], "")[0][0]
            return element.clone((x, y, *element.data[2:]))
        if not isinstance(element, hv.Points | hv.Scatter | hv.Curve | hv.Labels | hv.Path):
            return element
        parts = element.split() if isinstance(element, hv.Path) else [element]
        if not parts:
            return element
        x, y = (dim.name for dim in element.dimensions()[:2])
        places = self._projected([np.asarray(part.array([x, y]), float) for part in parts], x)
        moved = [
            part.columns() | {x: at[:, 0], y: at[:, 1]}
            for part, at in zip(parts, places, strict=True)
        ]
        if isinstance(element, hv.Path):
            kind = type(element) if isinstance(element, hv.Contours) else hv.Path
            style = element.opts.get(backend="bokeh", defaults=False).kwargs
            return kind(moved, element.kdims, element.vdims, label=element.label).opts(
                backend="bokeh", **style
            )
        return element.clone(moved[0])

    def _projected(self, parts: list[np.ndarray], name: str) -> list[np.ndarray]:
        """Numbers are degrees on the sky, unless more of them fall on the map as they are."""
        canvas = self.canvas
        assert canvas is not None

        def on_map(points: list[np.ndarray]) -> int:
            ends = np.sort([canvas.x.limits, canvas.y.limits]).T
            return sum(((part >= ends[0]) & (part <= ends[1])).all(1).sum() for part in points)

        placed = [
            canvas.project(p[:, 0], np.where(abs(p[:, 1]) <= 90, p[:, 1], np.nan)) for p in parts
        ]
        moved = [np.transpose([at["x"], at["y"]]) for at in placed]
        return moved if name.lower() in _SKY_NAMES or on_map(moved) >= on_map(parts) else parts


hv.Store.registry["bokeh"][Overlay] = hv.Store.registry["bokeh"][hv.Overlay]
