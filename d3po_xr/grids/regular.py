"""Evenly spaced grids in any dimension, inside a margin that keeps the edges apart."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import ducc0
import numpy as np

from . import threads
from .base import STAMP_FLOOR, Array, Blur, Coarse, Grid

#: Margin, both sides together, as a share of the side. A line can afford a wide one.
_MARGIN = {1: 0.5, 2: 0.12}
#: Beyond about this many pixels, a wider margin costs more than it gains.
_WIDE_MARGIN = 96


def _core(kernel: Array) -> Array:
    """Offsets from the centre, (m, ndim), of the kernel's bright part."""
    return np.argwhere(kernel >= STAMP_FLOOR * kernel.max()) - np.array(kernel.shape) // 2


def padded_shape(shape: Sequence[int], kernels: Sequence[Array]) -> tuple[int, ...]:
    """A fast FFT size on which no kernel wraps round and every stamp stays on the grid."""
    sides = []
    for axis, side in enumerate(shape):
        core = max(int(abs(_core(kernel)[:, axis]).max()) for kernel in kernels)
        reach = max(kernel.shape[axis] // 2 for kernel in kernels)
        share = _MARGIN.get(len(shape), 0.12) * side
        wanted = share if len(shape) == 1 else min(share, _WIDE_MARGIN + 0.02 * side)
        margin = max(int(wanted), 2 * core + 4, reach + 2)
        sides.append(ducc0.fft.good_size(side + margin, True))
    return tuple(sides)


def _signed(side: int) -> Array:
    return (np.arange(side) + side // 2) % side - side // 2


class RegularGrid(Grid):
    """A periodic box of `shape` with the data in its middle. The basis is Hartley's.

    `aspect` holds the pixel's sides in units of their geometric mean.
    """

    def __init__(
        self, visible: Sequence[int], shape: Sequence[int], aspect: Sequence[float] | None = None
    ) -> None:
        self.visible, self.shape = tuple(visible), tuple(shape)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.aspect = np.ones(self.ndim) if aspect is None else np.asarray(aspect, float)
        self.corner = (np.array(self.shape) - self.visible) // 2
        self.strides = np.array([math.prod(self.shape[a + 1 :]) for a in range(self.ndim)])
        self.axes = tuple(range(-self.ndim, 0))
        self.inside = self._flat(
            [c + np.arange(n) for c, n in zip(self.corner, visible, strict=True)]
        )
        squares = [(_signed(n) / (n * a)) ** 2 for n, a in zip(shape, self.aspect, strict=True)]
        self.frequency = np.sqrt(reduce(np.add.outer, squares)).ravel()
        self.fundamental = 1 / float(max(self.aspect * self.visible))
        self.window = np.indices((3,) * self.ndim).reshape(self.ndim, -1).T - 1
        self._coarse: dict[tuple[int, ...], Coarse] = {}

    def _flat(self, indices: Sequence[Array]) -> Array:
        """Flat indices of the outer product of one index array an axis."""
        steps = [index * stride for index, stride in zip(indices, self.strides, strict=True)]
        return reduce(np.add.outer, steps).ravel()

    def unflatten(self, field: Array) -> Array:
        return field.reshape(field.shape[:-1] + self.shape)

    def synthesise(self, modes: Array) -> Array:
        box = self.unflatten(modes)
        axes = tuple(range(box.ndim - self.ndim, box.ndim))
        count = threads.for_size(modes.size)
        return ducc0.fft.separable_fht(box, axes=axes, nthreads=count).reshape(modes.shape)

    def analyse(self, field: Array) -> Array:
        return self.synthesise(field)

    def lattice(self, pixels: Array, steps: Array) -> Array:
        return (pixels[..., None] + steps @ self.strides) % self.size

    def neighbours(self, pixels: Array) -> Array:
        return self.lattice(pixels, self.window)

    def centres(self, pixels: Array) -> Array:
        return (np.stack(np.unravel_index(pixels, self.shape), -1) - self.corner).astype(float)

    def coarsen(self, frequency: float) -> Coarse | None:
        wanted = np.maximum(2 * frequency * self.aspect * self.shape, 8)
        # Few distinct sizes, so that the index tables are seldom rebuilt.
        shape = tuple(
            min(
                side,
                next(s for s in (2**p * f // 4 for p in range(2, 40) for f in (4, 5, 6)) if s >= n),
            )
            for n, side in zip(wanted, self.shape, strict=True)
        )
        if math.prod(shape) > self.size / 1.5**self.ndim:
            return None
        if shape not in self._coarse:
            pairs = list(zip(self.shape, shape, strict=True))
            grid = RegularGrid(shape, shape, list(self.aspect * self.shape / shape))
            parent = grid._flat([np.rint(np.arange(n) * m / n).astype(int) % m for n, m in pairs])
            modes = self._flat([_signed(m) % n for n, m in pairs])
            self._coarse = dict(list(self._coarse.items())[-2:])
            self._coarse[shape] = Coarse(grid, parent, modes)
        return self._coarse[shape]


class RegularBlur(Blur):
    """Convolution by FFT with odd, centred kernels of one shape, stacked on the first axis.

    With several kernels, `shares` (kernels, pixels) says how much of a pixel's light each blurs.
    """

    def __init__(self, grid: RegularGrid, kernels: Array, shares: Array | None = None) -> None:
        self.grid, self.kernels, self.shares = grid, kernels, shares
        self._offsets = np.indices(kernels.shape[1:]).reshape(grid.ndim, -1).T
        self._offsets -= np.array(kernels.shape[1:]) // 2
        self._filters = {1: self._spectrum(kernels), 2: self._spectrum(kernels**2)}
        self._adjoints = {power: value.conj() for power, value in self._filters.items()}
        use = np.ones(1) if shares is None else shares[:, grid.inside].mean(1)
        self.sharpness = float(use @ (kernels**2).reshape(len(kernels), -1).sum(1))
        # The Hartley transform of the autocorrelation, made even in every axis.
        power = np.tensordot(use, abs(self._filters[1]) ** 2, 1)
        transfer = grid.unflatten(grid.analyse(self._from_fourier(power + 0j).ravel()))
        for axis in range(grid.ndim):
            transfer = (transfer + np.roll(np.flip(transfer, axis), 1, axis)) / 2
        self.transfer = transfer.ravel().clip(0)

        core = np.concatenate([_core(kernel) for kernel in kernels])
        support = np.unique((core[:, None] + grid.window).reshape(-1, grid.ndim), axis=0)
        self._support = support @ grid.strides
        framed = np.pad(kernels, [(0, 0)] + [(2, 2)] * grid.ndim)
        index = support - grid.window[:, None] + np.array(framed.shape[1:]) // 2
        self._shifted = framed[(slice(None), *np.moveaxis(index, -1, 0))]

    def _spectrum(self, kernels: Array) -> Array:
        boxes = np.zeros((len(kernels), *self.grid.shape))
        where = tuple((self._offsets % self.grid.shape).T)
        for box, kernel in zip(boxes, kernels, strict=True):
            np.add.at(box, where, kernel.ravel())
        return self._to_fourier(boxes.reshape(len(kernels), -1))

    def _to_fourier(self, field: Array) -> Array:
        box = self.grid.unflatten(field)
        axes = tuple(range(box.ndim - self.grid.ndim, box.ndim))
        return ducc0.fft.r2c(box, axes=axes, nthreads=threads.for_size(field.size))

    def _from_fourier(self, spectrum: Array) -> Array:
        return ducc0.fft.c2r(
            spectrum,
            axes=tuple(range(spectrum.ndim - self.grid.ndim, spectrum.ndim)),
            lastsize=self.grid.shape[-1],
            forward=False,
            inorm=2,
            allow_overwriting_input=True,
            nthreads=threads.for_size(2 * spectrum.size),
        )

    def apply(self, field: Array) -> Array:
        if self.shares is None:
            spectrum = self._to_fourier(field)
            spectrum *= self._filters[1][0]
        else:
            parts = zip(self.shares, self._filters[1], strict=True)
            spectrum = reduce(np.add, (self._to_fourier(field * s) * f for s, f in parts))
        return self._from_fourier(spectrum).reshape(field.shape)

    def _correlate(self, field: Array, power: int) -> Array:
        spectrum = self._to_fourier(field)
        if self.shares is None:
            spectrum *= self._adjoints[power][0]
            return self._from_fourier(spectrum).reshape(field.shape)
        parts = zip(self.shares, self._adjoints[power], strict=True)
        return reduce(
            np.add, (s * self._from_fourier(spectrum * f).reshape(field.shape) for s, f in parts)
        )

    def adjoint(self, field: Array) -> Array:
        return self._correlate(field, 1)

    def adjoint_squared(self, field: Array) -> Array:
        return self._correlate(field, 2)

    def scatter(self, pixels: Array, flux: Array) -> Array:
        size = self.grid.size
        if len(pixels) * len(self._offsets) > 2 * size * len(self.kernels):
            return self.apply(np.bincount(pixels, flux, size)).clip(0)
        amounts = flux[:, None] if self.shares is None else (self.shares[:, pixels] * flux).T
        values = amounts @ self.kernels.reshape(len(self.kernels), -1)
        # What runs off a row lands in the next row's margin, where nothing is observed.
        where = (pixels[:, None] + self._offsets @ self.grid.strides) % size
        return np.bincount(where.ravel(), values.ravel(), size).astype(float, copy=False)

    def stamps(self, anchors: Array, weights: Array) -> tuple[Array, Array]:
        if self.shares is not None:
            shares = self.shares[:, self.grid.neighbours(anchors)].transpose(1, 0, 2)
            weights = weights[:, :, None] * shares[:, None]
        shifted = self._shifted.reshape(-1, len(self._support))
        values = weights.reshape(-1, len(shifted)) @ shifted
        return anchors[:, None] + self._support, values.reshape(
            *weights.shape[:2], shifted.shape[1]
        )
