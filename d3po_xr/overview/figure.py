"""Arranges the panels: a page for one fit, and a row each for bands or sweeps."""

from __future__ import annotations

import itertools
from typing import Any

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from ..export.atomic import PathLike, replacing
from ..labelling import sky
from ..labelling.healpix import healpix_layout
from ..labelling.observation import grid_dims
from ..scaling.dimensions import describe, independent, places
from ..scaling.packing import single
from .canvases import Canvas, Plane, Sphere
from .panels import LinePanels, MapPanels, spectrum

MOST_ROWS = 12
#: The width of a panel and the room round it for its labels, in inches.
_PANEL, _LEFT, _RIGHT, _BELOW, _ABOVE = 3.9, 0.8, 1.15, 0.55, 0.4
_TITLE = 0.4
_STYLE: Any = {"font.size": 9, "legend.fontsize": 8, "image.interpolation": "antialiased"}


def write_overview(result: xr.Dataset, path: PathLike, title: str, overwrite: bool = False) -> None:
    with replacing(path, overwrite) as draft, matplotlib.rc_context(_STYLE):
        overview(result, title).savefig(draft, format="png", dpi=100)


def overview(result: xr.Dataset, title: str = "") -> Figure:
    dims = independent(result)
    grid, cells = grid_dims(result, dims), healpix_layout(result)
    canvas: Canvas | None = None
    if cells is not None:
        canvas = Sphere(cells, sky.frame(result))
    elif len(grid) > 1:
        canvas = Plane(result, grid)
    shown = list(itertools.islice(places(result, dims), MOST_ROWS))
    rows, columns = (len(shown), 5) if dims else (2, 3)
    figure, layout = _page(rows, columns, 0.6 if canvas is None else canvas.shape)
    free = (layout[row, column] for row in range(rows) for column in range(columns))

    for place in shown:
        own = [next(free) for _ in range(columns if dims else rows * columns)]
        name, fit = describe(result, place), result.isel(place)
        if dims and fit["failed"]:
            note = figure.add_subplot(layout[own[0].rowspan[0], :])
            note.text(0, 0.5, f"{name} has no result. {fit['error'].item()}", wrap=True)
            note.set_axis_off()
            continue
        fit = single(fit)
        panels = LinePanels(fit, grid[0]) if canvas is None else MapPanels(fit, canvas)
        draws = [panels.data, panels.diffuse, panels.points, panels.residual]
        if isinstance(panels, MapPanels) and not dims:
            draws.append(panels.uncertainty)
        name += " (not converged)" * (bool(dims) and not fit.attrs["converged"])
        for cell, draw in zip(own, [*draws, spectrum(fit)], strict=False):
            if canvas is None or draw not in draws:
                axes = figure.add_subplot(cell)
            else:  # sky axes are slow to draw, and the same in every row
                axes = canvas.axes(figure, cell, labelled=not dims or cell is own[0])
            axes.set_title(draw(axes) + f": {name}" * (bool(dims) and cell is own[0]))

    remarks = [title[:150], f"method {result.attrs['method']}", canvas.remark if canvas else ""]
    if dims and result["converged"].size > len(shown):
        remarks.append(f"the first {len(shown)} of {result['converged'].size} fits")
    if not result.attrs.get("converged", 1):
        remarks.append("NOT CONVERGED")
    figure.suptitle("; ".join(filter(None, remarks)), y=1 - 0.15 / figure.get_figheight(), size=12)
    _keep_as_text(figure)
    return figure


def _page(rows: int, columns: int, shape: float) -> tuple[Figure, Any]:
    """Margins are fixed in inches: matplotlib's own layout takes seconds with sky axes."""
    width = columns * (_LEFT + _PANEL + _RIGHT)
    height = rows * (_BELOW + _PANEL * shape + _ABOVE) + _TITLE
    figure = Figure((width, height))
    return figure, figure.add_gridspec(
        rows,
        columns,
        left=_LEFT / width,
        right=1 - _RIGHT / width,
        bottom=_BELOW / height,
        top=1 - (_ABOVE + _TITLE) / height,
        wspace=(_LEFT + _RIGHT) / _PANEL,
        hspace=(_BELOW + _ABOVE) / (_PANEL * shape),
    )


def _keep_as_text(figure: Figure) -> None:
    """Titles and units come from headers, where a $ does not open a formula."""
    texts = list(figure.texts)
    for axes in figure.axes:
        for part in (axes, *axes.child_axes):
            texts += [part.title, part.xaxis.label, part.yaxis.label, *part.texts]
    for text in texts:
        text.set_parse_math(False)
        text.set_text("".join(c if c.isprintable() else " " for c in text.get_text()))
