"""Lines in the offset-squared frame, from formulas and from a solver of their own."""

import numpy as np
import scipy.interpolate
import scipy.sparse
import scipy.sparse.linalg
import xarray as xr

VELOCITY = 2000.0
FREQUENCY = 20.0


def ricker(time, frequency=FREQUENCY):
    square = (np.pi * frequency * time) ** 2
    return (1 - 2 * square) * np.exp(-square)


def line_of(function, y, e, d, side=(-1, 1)):
    """The dataset of ``function(midpoint, signed half offset, depth)``."""
    midpoint, sign, square, depth = np.meshgrid(y, side, e, d, indexing="ij", sparse=True)
    values = function(midpoint, sign * np.sqrt(square * depth), depth)
    values = np.broadcast_to(values, (len(y), len(side), len(e), len(d))).astype(np.float32)
    return xr.Dataset(
        {"amplitude": (("cmp", "side", "e", "d"), values)},
        {"cmp": np.arange(len(y)) + 1, "x": ("cmp", y), "side": list(side), "e": e, "d": d},
    )


def diffraction_time(y, h, x, z):
    """From the shot at y − h, by way of the point (x, z), to the receiver at y + h."""
    return (np.hypot(z, y - h - x) + np.hypot(z, y + h - x)) / VELOCITY


def diffractor(x, z):
    return lambda y, h, d: ricker(2 * np.hypot(d, h) / VELOCITY - diffraction_time(y, h, x, z))


def packet_solution(envelope, along_y, along_d, r, roots, depths):
    """Solve the equation as it stands in (e, d), for Q = A·exp(i·along_y·y + i·along_d·d).

    `e` is the square of `roots`, whose sign is the side. Differences of eighth order and many
    Crank–Nicolson steps take the slow envelope A from 0 to `r`. Nothing here knows of shots.
    """
    root, d = (axis.ravel() for axis in np.meshgrid(roots, depths, indexing="ij"))
    diagonal, identity = scipy.sparse.diags_array, scipy.sparse.eye_array
    by_root = scipy.sparse.kron(_derivative(roots), identity(len(depths)))
    by_d = scipy.sparse.kron(identity(len(roots)), _derivative(depths))
    by_d = by_d + 1j * along_d * identity(len(d))
    by_y = 1j * along_y * identity(len(d))
    e, slope = root**2, root / np.sqrt(d)  # the signed √(e/d)
    by_e = diagonal(1 / (2 * root)) @ by_root

    left = by_d + diagonal(slope) @ by_y + diagonal(e / d) @ by_e
    inner = by_y + diagonal(2 * slope) @ by_e
    right = -diagonal((d + e) / 4) @ inner @ inner

    steps = 60
    solve = scipy.sparse.linalg.splu((left - r / steps / 2 * right).tocsc()).solve
    explicit = (left + r / steps / 2 * right).tocsr()
    values = envelope(root, d).astype(complex)
    for _ in range(steps):
        values = solve(explicit @ values)
    values = values.reshape(len(roots), len(depths))
    real, imaginary = (
        scipy.interpolate.RectBivariateSpline(roots, depths, part, kx=5, ky=5).ev
        for part in (values.real, values.imag)
    )
    return lambda root, d: real(root, d) + 1j * imaginary(root, d)


def _derivative(axis):
    taps = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280]) / (axis[1] - axis[0])
    return scipy.sparse.diags_array(
        [*taps, *-taps], offsets=[1, 2, 3, 4, -1, -2, -3, -4], shape=(len(axis),) * 2
    )
