"""What every interactive panel shares: a board, its zoom, and a place for errors."""

import html
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import ipywidgets as w
import numpy as np

from .board import LOCK, Board
from .maps import Look
from .panel import Panel, Windows

# Descriptions take the room that they need, where ipywidgets would clip them.
WHOLE_LABEL = {"description_width": "initial"}


def note(text: str = "", **layout: str) -> w.HTML:
    """Small print. Whatever comes from a file must be escaped first."""
    return w.HTML(text, layout=layout).add_class("d3po-note")


def row(*children: w.Widget) -> w.Box:
    layout = {"flex_flow": "row wrap", "align_items": "center"}
    return w.Box(children, layout=layout).add_class("d3po-row")


def dropdown(description: str, options: Any, **more: Any) -> w.Dropdown:
    layout = {"width": "auto", "margin": "2px 12px 2px 2px"}
    return w.Dropdown(
        description=description, options=options, style=WHOLE_LABEL, layout=layout, **more
    )


def checkbox(description: str, value: bool) -> w.Checkbox:
    layout = {"width": "auto", "margin": "2px 12px 2px 2px"}
    return w.Checkbox(value, description=description, indent=False, layout=layout)


class Shell(w.VBox):
    """A column of controls around a board. Subclasses say what to draw in `panels`."""

    def __init__(self) -> None:
        super().__init__(layout={"width": "100%", "max_width": "1400px"})
        self.look = Look()
        self.controls: dict[str, Any] = {}
        self.error = w.HTML().add_class("d3po-error")

    def panels(self) -> list[Panel]:
        raise NotImplementedError

    def open_board(self) -> Board:
        self.board = Board(self.panels())
        self.board.on_zoom = self._zoomed
        return self.board

    def redraw(self) -> None:
        with LOCK:
            self.board.show(self.panels(), self.look.windows)

    def report(self, error: BaseException) -> None:
        kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
        self.error.value = html.escape(f"{kind}{error}")

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Redraw after a change. Jupyter hides a callback's errors, so they go in the panel."""
        with LOCK:
            try:
                yield
                self.redraw()
            except Exception as error:
                self.report(error)

    def control(self, name: str, widget: Any, apply: Callable[[Any], object]) -> Any:
        """Register a control whose new value goes to `apply`."""

        def changed(change: Any) -> None:
            with self.changing():
                self.error.value = ""
                apply(change["new"])

        widget.observe(changed, "value")
        self.controls[name] = widget
        return widget

    def look_control(self, name: str, widget: Any) -> Any:
        return self.control(name, widget, lambda value: setattr(self.look, name, value))

    def _zoomed(self, windows: Windows) -> None:
        with self.changing():
            self.look.windows.update(windows)
            for axis in (axis for panel in self.board.panels for axis in (panel.x, panel.y)):
                # An axis that was reset follows its data again.
                offset = np.subtract(windows.get(axis.name, (np.inf, np.inf)), axis.limits)
                if np.abs(offset).max() <= 1e-9 * np.ptp(axis.limits):
                    self.look.windows.pop(axis.name, None)

    def close(self) -> None:
        if hasattr(self, "board"):
            self.board.close()
        super().close()
