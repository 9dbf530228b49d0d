"""The panels of one fit, for maps and for lines."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors, dates, ticker

from ..labelling.observation import LOOKS
from ..labelling.units import units_of
from ..model.likelihood import deviance_residual
from ..scaling import sources
from .canvases import Canvas, axis_label, with_units

#: Residuals are summed over blocks of about this many counts, from where they are near Gaussian.
_BLOCK_COUNTS = 3
_UNSEEN = "0.85"
_DIFFUSE, _POINTS = "tab:blue", "tab:red"


def _used(fit: xr.Dataset, name: str) -> xr.DataArray:
    return fit[name].where(fit["expected"] > 0)


def _flux_label(fit: xr.Dataset, what: str = "flux") -> str:
    return with_units(what, units_of(fit["diffuse"]) or "count / exposure")


def _scale(values: np.ndarray, lowest: float = 0.1) -> colors.Normalize:
    """Logarithmic where the values span more than a factor of four."""
    positive = values[values > 0]
    if not positive.size:
        return colors.Normalize(0, 1)
    high = positive.max()
    low = max(np.percentile(positive, lowest), 1e-5 * high)
    return (
        colors.LogNorm(low, high)
        if high > 4 * low
        else colors.Normalize(min(low, 0.9 * high), high)
    )


def _residual(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    seen = expected > 0
    residual = deviance_residual(np.where(seen, counts, 0), np.where(seen, expected, 1))
    return np.where(seen, residual, np.nan)


def _catalogues(fit: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The secure sources and the tentative ones, with the brightest last, to be drawn on top."""
    listed = sources(fit).isel(source=slice(None, None, -1))
    doubtful = listed["tentative"].values
    return listed.isel(source=~doubtful), listed.isel(source=doubtful)


def _tally(found: xr.Dataset, doubtful: xr.Dataset, remark: str = "") -> str:
    more = doubtful.sizes["source"]
    return f"Sources: {found.sizes['source']}{remark}" + f", and {more} tentative (+)" * bool(more)


class MapPanels:
    def __init__(self, fit: xr.Dataset, canvas: Canvas) -> None:
        self.fit, self.canvas = fit, canvas
        self.size = canvas.sums(xr.ones_like(fit["diffuse"]), canvas.least_block)

    def _show(self, axes: Any, sums: Any, side: int, label: str, cmap: str, norm: Any) -> None:
        palette = colormaps[cmap].with_extremes(bad=_UNSEEN)
        _colour_bar(axes, self.canvas.draw(axes, sums, side, cmap=palette, norm=norm), label)

    def _mean(self, array: xr.DataArray) -> np.ndarray:
        return self.canvas.sums(array, self.canvas.least_block) / self.size

    def _block(self, counts: float) -> int:
        """The side of blocks that typically hold so many counts, while enough blocks remain."""
        expected = self.canvas.sums(_used(self.fit, "expected"), side := self.canvas.least_block)
        typical, blocks = np.nanmedian(expected), np.isfinite(expected).sum()
        while typical < counts and blocks > 1000:
            side, typical, blocks = 2 * side, 4 * typical, blocks / 4
        return side

    def data(self, axes: Any) -> str:
        side = self._block(0.05)
        counts = self.canvas.sums(_used(self.fit, "counts"), side)
        linear = max(float(np.nanmedian(counts)), 1)
        norm = colors.SymLogNorm(linear, 0.8, vmin=0, vmax=max(np.nanmax(counts), 1))
        label = "counts" if side == 1 else f"counts in {side} × {side} pixels"
        self._show(axes, counts, side, label, "inferno", norm)
        return "Data"

    def diffuse(self, axes: Any) -> str:
        flux, label = self._mean(self.fit["diffuse"]), _flux_label(self.fit)
        self._show(axes, flux, self.canvas.least_block, label, "inferno", _scale(flux))
        return "Diffuse"

    def uncertainty(self, axes: Any) -> str:
        side, fit = self.canvas.least_block, self.fit
        if "diffuse_std" not in fit or not fit.attrs["diffuse"]:
            expected = self.canvas.sums(_used(fit, "expected"), side)
            self._show(axes, expected, side, "counts", "inferno", _scale(expected))
            return "Predicted"
        share = 100 * self._mean(fit["diffuse_std"]) / self._mean(fit["diffuse"])
        self._show(axes, share, side, "standard deviation [%]", "viridis", colors.Normalize())
        return "Error of the diffuse flux"

    def points(self, axes: Any) -> str:
        """One pixel would vanish in the picture, so each source gets a marker."""
        backdrop = colors.ListedColormap(["0.1"]).with_extremes(bad=_UNSEEN)
        self.canvas.draw(axes, self.size, self.canvas.least_block, cmap=backdrop)
        found, doubtful = _catalogues(self.fit)
        axes.scatter(*self.canvas.positions(doubtful), 14, "0.6", marker="+", lw=0.6)
        flux, extended = found["flux"].values, found["extended"].values
        (x, y), norm = self.canvas.positions(found), _scale(flux, 0)
        area = (8 + 50 * np.asarray(norm(flux, clip=True)) ** 2) * min(
            1, 20 / (flux.size + 1) ** 0.5
        )
        for kind, marker in ((extended, "s"), (~extended, "o")):
            style = {"marker": marker, "cmap": "plasma", "norm": norm}
            marks = axes.scatter(
                x[kind], y[kind], area[kind], flux[kind], ec="white", lw=0.4, **style
            )
        if flux.size:
            _colour_bar(axes, marks, _flux_label(self.fit))
        return _tally(found, doubtful, f" ({extended.sum()} extended ■)" * bool(extended.any()))

    def residual(self, axes: Any) -> str:
        side = self._block(_BLOCK_COUNTS)
        sums = (self.canvas.sums(_used(self.fit, name), side) for name in ("counts", "expected"))
        label = "deviance [σ]" if side == 1 else f"{side} × {side} pixels [σ]"
        self._show(axes, _residual(*sums), side, label, "RdBu_r", colors.Normalize(-5, 5))
        return "Residual"


def _colour_bar(axes: Any, shown: Any, label: str) -> None:
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.035, 1)), label=label)


class LinePanels:
    def __init__(self, fit: xr.Dataset, dim: str) -> None:
        self.fit, self.dim, self.x = fit, dim, fit[dim].values

    def _total(self, name: str) -> np.ndarray:
        values = _used(self.fit, name)
        return (values.sum(LOOKS, min_count=1) if LOOKS in values.dims else values).values

    def _label(self, axes: Any, what: str) -> None:
        axes.set(xlabel=axis_label(self.fit[self.dim]), ylabel=what, xlim=self.x[[0, -1]])
        if self.x.dtype.kind == "M":
            axes.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(axes.xaxis.get_major_locator())
            )
        else:
            axes.locator_params(axis="x", nbins=5)

    def data(self, axes: Any) -> str:
        counts = self._total("counts")
        axes.plot(self.x, counts, ".", color="0.5", markersize=2, label="observed")
        axes.plot(self.x, self._total("expected"), color="black", linewidth=1, label="predicted")
        typical = max(float(np.nanmedian(counts)), 1)
        if np.nanmax(counts) > 30 * typical:
            axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)))
        axes.set_ylim(bottom=0)
        axes.legend()
        self._label(axes, "counts")
        return "Data"

    def diffuse(self, axes: Any) -> str:
        _band(axes, self.x, self.fit, "diffuse")
        if "true_diffuse" in self.fit:
            axes.plot(self.x, self.fit["true_diffuse"], "k--", linewidth=0.8, label="truth")
        axes.legend()
        self._label(axes, _flux_label(self.fit))
        return "Diffuse"

    def points(self, axes: Any) -> str:
        found, doubtful = _catalogues(self.fit)
        axes.plot(doubtful[self.dim].values, doubtful["flux"].values, "+", color="0.5")
        where, flux = found[self.dim].values, found["flux"].values
        if flux.size:
            axes.vlines(where, 0, flux, color=_POINTS, linewidth=0.6)
            axes.errorbar(
                where, flux, found["flux_std"].values, fmt="o", color=_POINTS, markersize=3
            )
        axes.set_ylim(bottom=0)
        self._label(axes, _flux_label(self.fit))
        return _tally(found, doubtful)

    def residual(self, axes: Any) -> str:
        residual = _residual(self._total("counts"), self._total("expected"))
        axes.plot(self.x, residual, ".", color="0.3", markersize=2)
        axes.axhspan(-2, 2, color="0.9", zorder=0)
        self._label(axes, "deviance [σ]")
        return "Residual"


def _band(axes: Any, x: np.ndarray, fit: xr.Dataset, name: str) -> None:
    """A positive quantity with its errors, which are symmetric in the logarithm."""
    values = fit[name].values
    axes.plot(x, values, color=_DIFFUSE, label="fit")
    if f"{name}_std" in fit and fit[f"{name}_std"].any():
        relative = fit[f"{name}_std"].values / np.maximum(values, 1e-300)
        spread = np.exp(np.sqrt(np.log1p(relative.clip(0, 1e3) ** 2)))
        for n, alpha in ((1, 0.35), (2, 0.15)):
            style = {"color": _DIFFUSE, "alpha": alpha, "linewidth": 0, "label": f"{n} σ"}
            axes.fill_between(x, values / spread**n, values * spread**n, **style)


def spectrum(fit: xr.Dataset) -> Callable[[Any], str]:
    def draw(axes: Any) -> str:
        power = fit["power"]
        axis = fit[power.dims[0]]
        if (power > 0).any():
            _band(axes, axis.values, fit, "power")
            axes.set(xscale="log", yscale="log")
            axes.xaxis.set_minor_formatter(ticker.NullFormatter())
            if axis[-1] < 100 * axis[0]:
                axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
                axes.xaxis.set_major_formatter("{x:g}")
            axes.legend()
        axes.set(xlabel=axis_label(axis), ylabel=with_units("power", units_of(power)))
        return "Spectrum of the log diffuse flux"

    return draw
