"""The inner loops of the spatial model, laid out so that they vectorise over frames.

A Hermitian matrix of order M is packed into M² reals: entry (i, j) of the lower triangle has its
real part at i·M + j and its imaginary part at j·M + i. Signals are split into real and imaginary
planes, and frames come last.
"""

import numpy as np
from numba import njit

_kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
_ONE = np.float32(1)
_TINY = np.float32(1e-12)


@_kernel
def _sweep(matrix: np.ndarray, column: np.ndarray) -> None:
    """Turn packed matrices (M², frame) into minus their inverses, by the sweep operator."""
    _, order, frames = column.shape
    for p in range(order):
        pivot = matrix[p * order + p]
        for t in range(frames):
            pivot[t] = _ONE / max(pivot[t], _TINY)
        for i in range(order):
            if i != p:
                low, high = min(i, p), max(i, p)
                re, im = matrix[high * order + low], matrix[low * order + high]
                a, b, sign = column[0, i], column[1, i], _ONE if i > p else -_ONE
                for t in range(frames):
                    a[t], b[t] = re[t], sign * im[t]
                    re[t] *= pivot[t]
                    im[t] *= pivot[t]
        for i in range(order):
            if i != p:
                a, b, diagonal = column[0, i], column[1, i], matrix[i * order + i]
                for t in range(frames):
                    diagonal[t] -= (a[t] * a[t] + b[t] * b[t]) * pivot[t]
                for j in range(i):
                    if j != p:
                        c, d = column[0, j], column[1, j]
                        re, im = matrix[i * order + j], matrix[j * order + i]
                        for t in range(frames):
                            re[t] -= (a[t] * c[t] + b[t] * d[t]) * pivot[t]
                            im[t] -= (b[t] * c[t] - a[t] * d[t]) * pivot[t]
        for t in range(frames):
            pivot[t] = -pivot[t]


@_kernel
def _solve(swept: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """y = Σ⁻¹x for planes (2, M, frame), where `swept` is −Σ⁻¹."""
    _, order, frames = x.shape
    for i in range(order):
        a, b, c, d, diagonal = y[0, i], y[1, i], x[0, i], x[1, i], swept[i * order + i]
        for t in range(frames):
            a[t], b[t] = -diagonal[t] * c[t], -diagonal[t] * d[t]
        for j in range(order):
            if j != i:
                low, high = min(i, j), max(i, j)
                re, im = swept[high * order + low], swept[low * order + high]
                c, d, sign = x[0, j], x[1, j], _ONE if i > j else -_ONE
                for t in range(frames):
                    a[t] -= re[t] * c[t] - sign * im[t] * d[t]
                    b[t] -= re[t] * d[t] + sign * im[t] * c[t]


@_kernel
def _outer(y: np.ndarray, packed: np.ndarray) -> None:
    _, order, frames = y.shape
    for i in range(order):
        a, b, diagonal = y[0, i], y[1, i], packed[i * order + i]
        for t in range(frames):
            diagonal[t] = a[t] * a[t] + b[t] * b[t]
        for j in range(i):
            c, d, re, im = y[0, j], y[1, j], packed[i * order + j], packed[j * order + i]
            for t in range(frames):
                re[t], im[t] = a[t] * c[t] + b[t] * d[t], b[t] * c[t] - a[t] * d[t]


@_kernel
def _pack(root: np.ndarray, loading: float, packed: np.ndarray, dual: np.ndarray) -> None:
    """`dual` counts what is off the diagonal twice, so that a dot product with it is a trace."""
    classes, order, _ = root.shape
    for k in range(classes):
        for i in range(order):
            for j in range(i + 1):
                entry = np.complex64(0)
                for m in range(order):
                    entry += root[k, i, m] * root[k, j, m].conjugate()
                re, im = entry.real, entry.imag
                packed[k, j * order + i], packed[k, i * order + j] = im, re
                dual[k, j * order + i], dual[k, i * order + j] = im + im, re + re
            dual[k, i * order + i] = packed[k, i * order + i] = packed[k, i * order + i] + loading


@_kernel
def _step(root: np.ndarray, seen: np.ndarray, swept: np.ndarray, work: np.ndarray) -> None:
    """L ← (A + B)⁻¹ A L, scaled so that R has trace M. A = Σ v yyᴴ and B = Σ v Σ⁻¹ over frames.

    The likelihood's gradient in R is A − B. Near A = B this is the fixed-point step, twice as long
    as majorise-minimise; far from it, it stays bounded, and it needs no matrix square root.
    """
    order = len(root)
    total, gain = work[0], work[1]
    for i in range(order):
        for j in range(i + 1):
            re, im, off = i * order + j, j * order + i, np.float32(i != j)
            a = np.complex64(complex(seen[re], off * seen[im]))
            b = np.complex64(complex(swept[re], off * swept[im]))
            gain[i, j], gain[j, i] = a, a.conjugate()
            total[i, j], total[j, i] = a - b, (a - b).conjugate()
        # A class that explains nothing has A = B = 0, and keeps its R.
        gain[i, i] += np.float32(1e-5)
        total[i, i] += np.float32(2e-5)
    for p in range(order):
        scale = _ONE / max(total[p, p].real, np.float32(1e-6))
        for j in range(order):
            total[p, j] *= scale
            gain[p, j] *= scale
        for i in range(order):
            if i != p:
                factor = total[i, p]
                for j in range(p + 1, order):
                    total[i, j] -= factor * total[p, j]
                for j in range(order):
                    gain[i, j] -= factor * gain[p, j]
    trace = np.float32(1e-30)
    for i in range(order):
        for j in range(order):
            entry = np.complex64(0)
            for m in range(order):
                entry += gain[i, m] * root[m, j]
            total[i, j] = entry
            trace += entry.real * entry.real + entry.imag * entry.imag
    scale = np.sqrt(np.float32(order) / trace)
    for i in range(order):
        for j in range(order):
            root[i, j] = total[i, j] * scale


@_kernel
def expect(
    first: int,
    last: int,
    x: np.ndarray,
    variance: np.ndarray,
    root: np.ndarray,
    loading: float,
    adapt: bool,
    y: np.ndarray,
    pull: np.ndarray,
) -> None:
    """One pass over the frequencies from `first` to `last`, under Σ = Σₖ vₖ (Rₖ + loading·I).

    `x` is (frequency, 2, M, frame), `variance` (class, frequency, frame) and `root`
    (frequency, class, M, M) holds each Lₖ with Rₖ = LₖLₖᴴ, which rounding cannot make indefinite.
    It sets y = Σ⁻¹x, and the two parts of the likelihood's gradient in
    vₖ: pull[0] = yᴴRₖy raises vₖ and pull[1] = tr(Σ⁻¹Rₖ) lowers it. `adapt` also updates each Rₖ.
    """
    classes, _, frames = variance.shape
    order = x.shape[2]
    size = order * order
    sigma, outer = np.empty((size, frames), np.float32), np.empty((size, frames), np.float32)
    packed, dual = np.empty((classes, size), np.float32), np.empty((classes, size), np.float32)
    seen, swept = np.empty((classes, size), np.float32), np.empty((classes, size), np.float32)
    v, up = np.empty((classes, frames), np.float32), np.empty((classes, frames), np.float32)
    down, column = np.empty((classes, frames), np.float32), np.empty((2, order, frames), np.float32)
    work = np.empty((2, order, order), np.complex64)
    for f in range(first, last):
        for k in range(classes):
            source, target = variance[k, f], v[k]
            for t in range(frames):
                target[t] = source[t]
        _pack(root[f], loading, packed, dual)
        np.dot(packed.T, v, sigma)
        _sweep(sigma, column)
        _solve(sigma, x[f], y[f])
        _outer(y[f], outer)
        np.dot(dual, outer, up)
        np.dot(dual, sigma, down)
        for k in range(classes):
            a, b, raising, lowering = up[k], down[k], pull[0, k, f], pull[1, k, f]
            for t in range(frames):
                raising[t], lowering[t] = max(a[t], _TINY), max(-b[t], _TINY)
        if adapt:
            np.dot(v, outer.T, seen)
            np.dot(v, sigma.T, swept)
            for k in range(classes):
                _step(root[f, k], seen[k], swept[k], work)


@_kernel
def relax(
    first: int,
    last: int,
    variance: np.ndarray,
    pull: np.ndarray,
    sideways: float,
    floor: float,
    relaxed: np.ndarray,
) -> None:
    """The majorise-minimise step of each bin's own variance, pooled with its eight neighbours."""
    classes, bins, frames = variance.shape
    half, side, least = np.float32(0.5), np.float32(sideways), np.float32(floor)
    pooled = np.zeros((2, frames + 2), np.float32)
    for k in range(classes):
        for f in range(first, last):
            below, above = max(f - 1, 0), min(f + 1, bins - 1)
            for part in range(2):
                p, q, r = pull[part, k, below], pull[part, k, f], pull[part, k, above]
                u, v, w, row = variance[k, below], variance[k, f], variance[k, above], pooled[part]
                for t in range(frames):
                    row[t + 1] = q[t] * v[t] + side * (p[t] * u[t] + r[t] * w[t])
            up, down, old, new = pooled[0], pooled[1], variance[k, f], relaxed[k, f]
            for t in range(frames):
                raising = up[t + 1] + half * (up[t] + up[t + 2])
                lowering = down[t + 1] + half * (down[t] + down[t + 2])
                new[t] = old[t] * np.sqrt(raising / (lowering + _TINY)) + least
