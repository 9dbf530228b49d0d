"""A result as a HoloViews layout, which needs no kernel once it is drawn."""

import html
from dataclasses import replace
from typing import Any, cast

import holoviews as hv
import xarray as xr
from bokeh.embed import file_html
from holoviews.core.dimension import LabelledData

from ..export.atomic import PathLike, replacing
from .drawing import bokeh_script, overlay
from .maps import Look
from .scene import choices
from .views import view_of

# Bokeh's own list of resources takes in Panel's too, which it would fetch from a server.
_PAGE = """
{% block js_resources %}<script>{{ library | safe }}</script>{% endblock %}
{% block postamble %}{% if framed %}
<style>html, body { height: auto !important; background: white; }</style>
<script>
  addEventListener("load", () => new ResizeObserver(() => requestAnimationFrame(() => {
    frameElement.style.height = `${document.body.scrollHeight + 20}px`;
  })).observe(document.body));
</script>
{% endif %}{% endblock %}
"""


def plot(result: xr.Dataset, *, log: bool = True, truth: bool = True, **chosen: int) -> hv.Layout:
    """The maps (or curves) and the spectrum of a result, as a layout to show, compose or save.

    `d3po_xr.widgets.save(layout, "result.html")` writes it as one file that opens offline.
    `log` chooses logarithmic scales; `truth` overlays the true sky where the Dataset has it.
    Other keywords choose by position what to show, such as `band=2`; the default is the first.
    """
    options = choices(result)
    for dim, index in chosen.items():
        if dim not in options:
            raise ValueError(f"This result has no {dim!r} to choose from; it has {list(options)}.")
        if index not in range(len(options[dim])):
            raise ValueError(f"{dim} must be a position from 0 to {len(options[dim]) - 1}.")
    panels = view_of(result, chosen, Look(log=log, truth=truth)).overview()
    if options:
        which = ", ".join(f"{dim} {labels[chosen.get(dim, 0)]}" for dim, labels in options.items())
        panels[0] = replace(panels[0], title=f"{panels[0].title}, {which}")
    _prepare_notebook()
    return hv.Layout([overlay(panel) for panel in panels]).cols(12 // panels[0].span)


def save(layout: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a plot, or any HoloViews layout made from one, as one self-contained HTML file.

    The file of `hv.save` asks the internet for style sheets, even when it is told to inline.
    """
    if not _is_still(layout):
        raise ValueError(
            f"Cannot save a {type(layout).__name__}. Pass result.d3po.plot(), or HoloViews "
            "elements composed with it; a HoloMap or DynamicMap needs hv.save."
        )
    with replacing(path, overwrite) as draft:
        draft.write_text(_page(layout, framed=False), encoding="utf-8")


def _is_still(shown: object) -> bool:
    drawable = isinstance(shown, hv.Layout | hv.Overlay | hv.Element)
    return drawable and not cast(LabelledData, shown).traverse(specs=[hv.HoloMap])


def _page(shown: LabelledData, *, framed: bool) -> str:
    variables = {"library": bokeh_script(), "framed": framed}
    drawn = hv.render(shown, backend="bokeh")
    return file_html(drawn, title="d3po-xr", template=_PAGE, template_variables=variables)


def _prepare_notebook() -> None:
    """Let HoloViews objects show offline, until the user loads `hv.extension` instead.

    That extension fetches style sheets from the internet even when it is told to inline.
    """
    if not getattr(hv.extension, "_loaded", False):
        hv.Store.set_current_backend("bokeh")
        hv.Store.set_display_hook("html+js", LabelledData, _as_frame)


def _as_frame(shown: LabelledData) -> tuple[dict[str, str], dict[str, str]] | None:
    if not _is_still(shown):
        return None
    page = _page(shown, framed=True)
    frame = f'<iframe srcdoc="{html.escape(page)}" style="width: 100%; border: 0"></iframe>'
    return {"text/html": frame}, {}
