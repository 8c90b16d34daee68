"""Waveforms, pitch tracks and basis functions."""

from math import ceil, sqrt

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from xsep.plot import canvas, reduction
from xsep.plot.reduction import TIMELINES, find_dim, need_dim, only

_POINTS = 4000


def waveforms(signal: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Audio (time), (source, time) or (mic, time): a lane for each, all at one scale."""
    along = need_dim(signal, TIMELINES)
    across = [dim for dim in signal.dims if dim != along][:1]
    data = only(signal.variable, *across, along)
    data = data if across else data[None]
    columns = reduction.column_starts(signal.sizes[along])
    # The highest of the negated samples is the lowest, so one pass gives both.
    high, negated = reduction.pooled(np.stack([data, -data]), columns, np.maximum)
    scale = 0.48 / (max(high.max(initial=0), negated.max(initial=0)) or 1)
    seconds, lanes = reduction.places(signal, along, columns), np.arange(len(high))
    colours = np.full((len(lanes), 3), 0.3)
    if "source" in signal.coords and across in ([], ["source"]):
        colours = canvas.source_colours(canvas.source_numbers(signal))
    ax = canvas.axes(ax)
    for lane, colour in zip(lanes, colours, strict=True):
        bottom, top = -lane - scale * negated[lane], -lane + scale * high[lane]
        ax.fill_between(seconds, bottom, top, color=tuple(colour), linewidth=0.5)
    names = [f"{dim} {each}" for dim in across for each in signal[dim].values]
    ax.set_yticks(-lanes[: len(names)], names)
    ax.set(xlim=reduction.edges(signal, along, columns)[[0, -1]], xlabel="time [s]")
    return ax


def pitch(f0: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Fundamentals in Hz, (frame) or (source, frame), with gaps where they are 0 or NaN.

    Pass the axes of a spectrogram or cochleagram to draw over it.
    """
    ax = canvas.axes(ax)
    over_a_picture = ax.has_data()
    source_points(ax, f0, f0.variable.where(f0.variable > 0))
    if not over_a_picture:
        ax.set_ylabel("fundamental frequency [Hz]")
    return ax


def source_points(ax: Axes, array: xr.DataArray, values: xr.Variable) -> None:
    """Dots for `values`, which lie on the dims of `array`: (frame) or (source, frame)."""
    along, numbers = need_dim(array, TIMELINES), canvas.source_numbers(array)
    across = ["source"] if "source" in array.dims else []
    picks = reduction.column_starts(array.sizes[along], _POINTS)
    rows = np.atleast_2d(np.asarray(only(values, *across, along)[..., picks]))
    seconds, size = reduction.places(array, along, picks), 3 if len(picks) > 60 else 8
    if ax.collections:  # a white edge sets the dots off from the picture beneath
        ax.plot(seconds, rows.T, "w.", markersize=size + 4)
    for row, colour in zip(rows, canvas.source_colours(numbers), strict=True):
        ax.plot(seconds, row, ".", color=tuple(colour), markersize=size)
    ax.set(xlim=reduction.edges(array, along, picks)[[0, -1]], xlabel="time [s]")
    canvas.source_legend(ax, numbers)


def bases(functions: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Basis functions (basis, sample) in a grid, from the lowest frequency up, at one height."""
    across = need_dim(functions, ["basis"])
    along = find_dim(functions, ["lag", "tap", "sample"]) or functions.dims[-1]
    shapes = np.asarray(only(functions.variable, across, along), float)
    shapes = shapes[np.abs(np.fft.rfft(shapes, 8 * shapes.shape[1])).argmax(axis=1).argsort()]
    shapes = 0.45 * shapes / np.maximum(np.abs(shapes).max(axis=1, keepdims=True), 1e-30)
    rows, columns = np.divmod(np.arange(len(shapes)), ceil(sqrt(len(shapes))))
    x = columns[:, None] + np.linspace(0, 0.88, shapes.shape[1])
    ax = canvas.axes(ax, (8, 5))
    ax.add_collection(
        LineCollection(list(np.stack([x, shapes - rows[:, None]], -1)), linewidths=0.8)
    )
    ax.autoscale_view()
    ax.margins(0.01)
    ax.set_axis_off()
    return ax
