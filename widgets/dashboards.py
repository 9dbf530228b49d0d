"""The result explorer."""

import html
from functools import partial

import ipywidgets as w
import xarray as xr

from .maps import MOST_MARKS, TITLES
from .panel import Panel
from .scene import Scene, choices, first_sound_fit
from .shell import WHOLE_LABEL, Shell, checkbox, dropdown, note, row
from .styles import SEQUENTIAL
from .table import MOST_ROWS, SourceTable
from .views import ImageView, LineView, SphereView, view_of


def dashboard(result: xr.Dataset) -> w.Widget:
    """Explore a result in a notebook: a line, an image or the sphere, as its grid demands."""
    return Dashboard(result)


class Dashboard(Shell):
    def __init__(self, result: xr.Dataset) -> None:
        super().__init__()
        self._result = result
        self._chosen = first_sound_fit(result)
        self.view = view_of(result, self._chosen, self.look)
        self.table = SourceTable(self._pick)
        self.summary = note()
        self._describe()
        self.open_board().on_tap = self._tap
        reset = self.controls["zoom out"] = w.Button(
            description="Zoom out", layout={"width": "auto"}
        )
        reset.on_click(self._zoom_out)
        hint = row(reset, note(self.view.hint))
        controls = row(*self._content_controls(), *self._scale_controls())
        self.children = [controls, self.error, self.board, hint, self.summary, self.table]

    def panels(self) -> list[Panel]:
        return self.view.panels()

    def _content_controls(self) -> list[w.Widget]:
        view, scene = self.view, self.view.scene
        found = []
        for dim, labels in choices(self._result).items():
            numbered = [(label, index) for index, label in enumerate(labels)]
            menu = dropdown(dim, numbered, value=self._chosen.get(dim, 0))
            found.append(self.control(dim, menu, partial(self._choose, dim)))
        if isinstance(view, SphereView):
            menu = dropdown("Map", [(TITLES[n], n) for n in view.map_names()], value=view.shown)
            found.append(self.control("map", menu, partial(setattr, view, "shown")))
        if isinstance(view, ImageView):
            menu = dropdown("Cut", [("horizontal", False), ("vertical", True)])
            found.append(self.control("cut", menu, partial(setattr, view, "vertical")))
        if scene.has_samples:
            step = w.BoundedIntText(
                max=9999,
                description="Sample",
                tooltip="Step through posterior samples; 0 shows the posterior mean",
                style=WHOLE_LABEL,
                layout={"width": "115px", "margin": "2px 12px 2px 2px"},
            )
            found.append(self.control("sample", step, view.show_sample))
        if "true_diffuse" in scene.ds or "true_points" in scene.ds:
            found.append(self.look_control("truth", checkbox("Truth", True)))
        return found

    def _scale_controls(self) -> list[w.Widget]:
        found = [self.look_control("log", dropdown("Scale", [("log", True), ("linear", False)]))]
        if not isinstance(self.view, LineView):
            percents = [(f"{p:g} %", p) for p in (90, 95, 99, 99.9, 100)]
            clip = dropdown("Range", percents, value=self.look.percent)
            clip.tooltip = "The share of pixels that the colour scale spans"
            found += [
                self.look_control("palette", dropdown("Colours", SEQUENTIAL)),
                self.look_control("percent", clip),
                self.look_control("markers", checkbox("Markers", True)),
            ]
        return found

    def _describe(self) -> None:
        scene = self.view.scene
        self.table.list_sources(scene)
        count = scene.sources.sizes["source"]
        text = f"<b>{count} source{'' if count == 1 else 's'}</b>"
        if not isinstance(self.view, LineView):
            which = f" mark the brightest {MOST_MARKS} in view" if count > MOST_MARKS else ""
            text += f" (circles{which})"
        if tentative := scene.listed.sizes["source"] - count:
            text += f" and {tentative} tentative"
        if count + tentative > MOST_ROWS:
            text += f"; the first {MOST_ROWS} are listed"
        if "true_diffuse" in scene.ds and not isinstance(self.view, LineView):
            text += ". Green contours and squares show the truth"
        if scene.failure:
            text = f"<b>{html.escape(scene.failure.rstrip('.'))}</b>"
        elif not scene.ds.attrs.get("converged", 1):
            text += ". <b>This fit has not converged</b>"
        title = html.escape(str(scene.ds.attrs.get("title", "")))
        self.summary.value = f"{title}: {text}." if title else f"{text}."

    def _choose(self, dim: str, index: int) -> None:
        self._chosen[dim] = index
        self.view.choose(Scene(self._result, self._chosen))
        self._describe()

    def _tap(self, axis: str, x: float, y: float) -> None:
        with self.changing():
            self.view.tap(axis, x, y)

    def _pick(self, source: int) -> None:
        with self.changing():
            self.view.go_to(source)
            self.table.picked = source

    def _zoom_out(self, _button: w.Button) -> None:
        with self.changing():
            self.look.windows.clear()
