"""The table of sources."""

from collections.abc import Callable

import anywidget
import numpy as np
import traitlets

from .board import HERE
from .scene import Scene, with_units

MOST_ROWS = 1000
_FLAGS = ("tentative", "extended", "blended")


class SourceTable(anywidget.AnyWidget):
    """The brightest sources of a scene. Picking a row calls `on_pick` with its index."""

    _esm = (HERE / "table.js").read_text(encoding="utf-8")
    cells: traitlets.List = traitlets.List().tag(sync=True)
    picked = traitlets.Int(-1).tag(sync=True)

    def __init__(self, on_pick: Callable[[int], None]) -> None:
        super().__init__()
        self.on_msg(lambda _widget, message, _buffers: on_pick(message["row"]))

    def list_sources(self, scene: Scene) -> None:
        sources = scene.listed.isel(source=slice(MOST_ROWS))
        count = sources.sizes["source"]
        table = {"Source": [str(i + 1) for i in range(count)]}
        if "lon" in sources and np.isfinite(sources["lon"]).all():
            for name, symbol in zip(("lon", "lat"), scene.frame.symbols, strict=True):
                table[f"{symbol} [deg]"] = [f"{v:.4f}" for v in sources[name].values]
        else:
            for dim in reversed(scene.dims):
                places = scene.positions(dim, tentative=True)[:count]
                pixel = np.ptp(scene.numbers(dim, scene.ds[dim].values)) / scene.ds.sizes[dim] or 1
                decimals = max(0, round(2 - np.log10(pixel)))
                table[scene.label(dim)] = [f"{v:.{decimals}f}" for v in places]
        for name, title, digits in (
            ("flux", with_units("Flux", scene.flux_units), 4),
            ("flux_std", "Flux error", 2),
            ("significance", "Significance [σ]", 3),
        ):
            if name in sources:
                table[title] = [_rounded(value, digits) for value in sources[name].values]
        flags = {name: sources[name].values for name in _FLAGS if name in sources}
        table["Flags"] = [
            ", ".join(n for n, flag in flags.items() if flag[i]) for i in range(count)
        ]
        self.cells = [list(table), *map(list, zip(*table.values(), strict=True))]
        self.picked = -1


def _rounded(value: float, digits: int) -> str:
    if not np.isfinite(value):
        return "–"
    if value and not 1e-3 <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}"
    return np.format_float_positional(value, digits, unique=False, fractional=False).rstrip(".")
