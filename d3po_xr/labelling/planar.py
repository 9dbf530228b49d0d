"""A Dataset on an evenly spaced grid."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import reduce

import numpy as np
import xarray as xr

from ..grids.base import Array, Blur
from ..grids.regular import RegularBlur, RegularGrid, padded_shape
from ..psf.field import across_field
from ..psf.kernels import planar_kernel
from .layout import Layout
from .units import conversion, even_step, step_units, units_of


def _fit_kernel(kernel: Array, halves: Sequence[int]) -> Array:
    """Crop or pad a centred kernel to these half-widths."""
    excess = [side // 2 - half for side, half in zip(kernel.shape, halves, strict=True)]
    kernel = kernel[tuple(slice(e, -e) if e > 0 else slice(None) for e in excess)]
    return np.pad(kernel, [(max(-e, 0),) * 2 for e in excess])


class PlanarLayout(Layout):
    """The grid's axes ascend and are sorted, so transposing or flipping the data changes nothing.

    With `oversample`, each datum sits on the first of its fine pixels, and the kernel gathers the
    light of the others there. The response then needs no grid of its own.
    """

    spectral = ("k", "frequency")

    def __init__(
        self,
        ds: xr.Dataset,
        dims: tuple[str, ...],
        psfs: Sequence[xr.DataArray | None],
        oversample: int = 1,
        extent: Sequence[int] | None = None,
    ) -> None:
        self.ds, self.dims, self.oversample = ds, dims, oversample
        self.axes = sorted(sorted(dims, reverse=True), key=lambda dim: ds.sizes[dim])
        steps = np.array([even_step(ds[dim]) for dim in self.axes])
        self.flipped = tuple(int(axis) for axis in np.flatnonzero(steps < 0))
        visible = [ds.sizes[dim] * oversample for dim in self.axes]

        units = [step_units(ds[dim]) for dim in self.axes]
        factors = [conversion(unit, units[0]) for unit in units]
        # Axes that do not measure the same thing are compared in pixels.
        self.unit = units[0] if None not in factors else "pixel"
        sides = np.ones(len(dims)) if None in factors else abs(steps) * np.array(factors)
        self.pixel = float(np.exp(np.log(sides).mean())) / oversample
        self._psfs = [self._kernels(psf, visible) for psf in psfs]
        least = padded_shape(visible, [k for kernels, _ in self._psfs for k in kernels])
        self.extent = least if extent is None else tuple(int(side) for side in extent)
        if len(self.extent) != len(dims) or (np.array(self.extent) <= visible).any():
            self.extent = least
        aspect = (sides / oversample / self.pixel).tolist()
        self.grid: RegularGrid = RegularGrid(visible, self.extent, aspect)

        split = [n for dim in self.axes for n in (ds.sizes[dim], oversample)]
        order = [2 * self.axes.index(dim) for dim in dims] + list(range(1, len(split), 2))
        cells = np.flip(self.grid.inside.reshape(split), tuple(2 * a for a in self.flipped))
        self.cells = cells.transpose(order).reshape(*(ds.sizes[dim] for dim in dims), -1)
        self.frequency_scale = 1 / self.pixel
        self.power_scale = self.grid.size * self.pixel ** len(dims)
        power = self.unit if len(dims) == 1 else f"{self.unit}{len(dims)}"
        self.spectral_units = (f"{self.unit}-1", power) if self.unit else ("", "")

    def _kernels(
        self, psf: xr.DataArray | None, visible: Sequence[int]
    ) -> tuple[Array, list[Array]]:
        """Kernels in the grid's order, and for each axis the fine pixels of their nodes."""
        nodes = [np.zeros(1)] * len(self.axes)
        parts = [np.ones((1,) * len(self.axes))]
        if psf is not None:
            psf = across_field(psf, self.ds, self.axes)
            names = {f"node_{dim}": axis for axis, dim in enumerate(self.axes)}
            for name in (str(dim) for dim in psf.dims if str(dim).startswith("node_")):
                if name not in names or name not in psf.coords:
                    raise ValueError(
                        f"The PSF's dimension {name!r} must be one of {list(names)}, with a "
                        "coordinate that holds each kernel's position on that axis."
                    )
                psf = psf.sortby(name)
                along = self.ds[self.axes[names[name]]]
                offset = (psf[name].values - along.values.min()) / abs(even_step(along))
                nodes[names[name]] = (offset + 0.5) * self.oversample - 0.5
            parts = [
                planar_kernel(
                    psf.isel(dict(zip(names, index, strict=True)), missing_dims="ignore"),
                    self.ds,
                    self.axes,
                    self.oversample,
                )
                for index in itertools.product(*(range(len(node)) for node in nodes))
            ]
        # Light from further than the image is wide cannot come from inside it.
        sides = np.max([part.shape for part in parts], 0)
        halves = np.minimum(sides // 2, np.maximum(visible, 8)) + self.oversample - 1
        kernels = np.array([_fit_kernel(np.flip(part, self.flipped), halves) for part in parts])
        for axis in range(1, kernels.ndim):
            shifts = range(self.oversample)
            kernels = np.mean([np.roll(kernels, -shift, axis) for shift in shifts], 0)
        return kernels, nodes

    def blur(self, look: int) -> Blur:
        kernels, nodes = self._psfs[look]
        if len(kernels) == 1:
            return RegularBlur(self.grid, kernels)
        tents = [
            [np.interp(np.arange(side) - corner, node, unit) for unit in np.eye(len(node))]
            for side, corner, node in zip(self.extent, self.grid.corner, nodes, strict=True)
        ]
        shares = [reduce(np.multiply.outer, row).ravel() for row in itertools.product(*tents)]
        return RegularBlur(self.grid, kernels, np.array(shares))

    def extend(self, field: Array) -> Array:
        grid = self.grid
        after = np.array(grid.shape) - grid.visible - grid.corner
        margins = list(zip(grid.corner, after, strict=True))
        return np.pad(field[grid.inside].reshape(grid.visible), margins, "edge").ravel()

    def _coordinate(self, axis: int, fine: Array) -> Array:
        """Coordinate values at positions on the grid."""
        coordinate = self.ds[self.axes[axis]]
        offset = ((fine + 0.5) / self.oversample - 0.5) * abs(even_step(coordinate))
        if coordinate.dtype.kind in "mM":
            return coordinate.values.min() + (offset * 1e9).astype("timedelta64[ns]")
        return offset + (float(coordinate.min()) if coordinate.dtype.kind in "iuf" else 0)

    def place(self, position: Array, error: Array) -> dict[str, xr.Variable]:
        columns = {}
        for dim in self.dims:
            axis, units = self.axes.index(dim), units_of(self.ds[dim])
            attrs = {"long_name": f"position along {dim}"} | ({"units": units} if units else {})
            columns[dim] = xr.Variable("source", self._coordinate(axis, position[:, axis]), attrs)
        attrs = {"long_name": "position error along one axis"} | (
            {"units": self.unit} if self.unit else {}
        )
        return columns | {"position_std": xr.Variable("source", error * self.pixel, attrs)}

    def fine_map(self, flat: Array) -> xr.DataArray:
        """A map on the finer grid, whose dimensions are the data's with `fine_` in front."""
        coords = {}
        for axis, (dim, side) in enumerate(zip(self.axes, self.grid.visible, strict=True)):
            values = self._coordinate(axis, np.arange(side))
            values = values[::-1] if axis in self.flipped else values
            attrs = {k: v for k, v in self.ds[dim].attrs.items() if not k.startswith("wcs")}
            coords[f"fine_{dim}"] = (f"fine_{dim}", values, attrs)
        box = np.flip(flat[self.grid.inside].reshape(self.grid.visible), self.flipped)
        return xr.DataArray(box, coords, list(coords)).transpose(*(f"fine_{d}" for d in self.dims))

    def blocks(self, side: int) -> Array:
        index = np.indices(self.cells.shape[:-1]) // side
        counts = index.reshape(len(index), -1).max(1) + 1
        return np.asarray(np.ravel_multi_index(tuple(index), counts))
