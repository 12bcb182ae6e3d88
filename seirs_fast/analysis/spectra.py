"""Dominant eigenvalues of stacks of matrices [member, row, column]."""

from typing import Any

import numpy as np

from .._checks import Floats
from .grid import OutOfReach

# Up to this size LAPACK's whole spectrum is quicker than powers; past the other it is too slow.
_SMALL, _LARGEST_SPECTRUM = 10, 750
_SQUARINGS, _PRODUCTS_AT_A_POWER = 24, 3
_RESIDUAL = 1e-12
# Balancing ends when takings and givings agree within so many e-folds.
_BALANCING_ROUNDS, _BALANCED = 200, 0.5
# A mode has one sign if less than this share of it has the other.
_MIXED_SIGNS = 1e-6
# Well above any residual that ends an iteration, and too small to lose a good start.
_STIR = 1e-5


def _eigenvalues(matrices: Floats) -> Any:
    """They are huge where a matrix is not finite."""
    if matrices.shape[1] > _LARGEST_SPECTRUM:
        raise OutOfReach
    if matrices.shape[1] == 1:
        return np.fmin(matrices[:, 0], 1e300)
    if np.isfinite(matrices).all():
        return np.linalg.eigvals(matrices)
    is_finite: Any = np.isfinite(matrices).reshape(len(matrices), -1).all(axis=1, keepdims=True)
    return np.where(
        is_finite, np.linalg.eigvals(np.where(is_finite[..., None], matrices, 0)), 1e300
    )


def has_one_sign(modes: Any) -> Any:
    """Of each row."""
    return np.abs(modes.real.sum(axis=1)) > (1 - _MIXED_SIGNS) * np.abs(modes).sum(axis=1)


def stirred(modes: Floats) -> Floats:
    """Starts [member, place, 1] for powers, which would stay on a lesser mode that they met."""
    return modes * (1 + _STIR * np.cos(np.arange(modes.shape[1])))[:, None]


def spectral_radius(matrices: Floats) -> Floats:
    return np.abs(_eigenvalues(matrices)).max(axis=1, initial=0)


def _by_powers(matrices: Floats) -> Floats:
    """The dominant eigenvalue where its mode has one sign, and NaN elsewhere."""
    found = np.full(len(matrices), np.nan)
    pending, power = np.arange(len(matrices)), matrices
    mode = stirred(np.ones((*matrices.shape[:2], 1)))
    for _ in range(_SQUARINGS):
        power = power / np.abs(power).max(axis=(1, 2), keepdims=True)
        for _ in range(_PRODUCTS_AT_A_POWER):
            mode = power @ mode
        mode /= np.abs(mode).max(axis=1, keepdims=True)
        image = matrices @ mode
        value = np.abs(image).max(axis=1, keepdims=True)
        # Entry by entry, since compartments differ in size.
        slack = _RESIDUAL * (np.abs(matrices) @ np.abs(mode) + _RESIDUAL * value)
        is_open = (np.abs(image - value * mode) > slack).any(axis=(1, 2))
        is_found = ~is_open & has_one_sign(mode[..., 0])
        found[pending[is_found]] = value[is_found, 0, 0]
        if not is_open.any():
            break
        if not is_open.all():
            pending, matrices, power, mode = (a[is_open] for a in (pending, matrices, power, mode))
        power = power @ power
    return found


def perron(matrices: Floats, has_false_modes: bool) -> Floats:
    """The spectral radius. Among false modes, an infection's own is the one of one sign."""
    is_small = matrices.shape[1] <= _SMALL
    if is_small and not has_false_modes:
        return spectral_radius(matrices)
    found = _by_powers(matrices)
    for member in np.flatnonzero(np.isnan(found)):
        matrix = matrices[member]
        if has_false_modes and len(matrix) <= _LARGEST_SPECTRUM and np.isfinite(matrix).all():
            values, modes = np.linalg.eig(matrix)
            one_signed = has_one_sign(modes.T)
            found[member] = np.abs(values[one_signed] if one_signed.any() else values).max()
        else:
            found[member] = spectral_radius(matrix[None])[0]
    return found


def abscissa(matrices: Floats) -> Floats:
    """The largest real part of an eigenvalue."""
    size = matrices.shape[1]
    if size == 2:
        a, b, c, d = matrices.reshape(-1, 4).T
        middle, root = (a + d) / 2, np.sqrt(np.maximum(((a - d) / 2) ** 2 + b * c, 0))
        # From the determinant where the sum would cancel.
        cancels = (middle < 0) & (root > 0)
        return np.fmin(np.where(cancels, (a * d - b * c) / (middle - root), middle + root), 1e300)
    if size > 3 * _SMALL:  # shifted so, the matrix of an infection has no negative entry
        shift = 2 * np.abs(matrices.diagonal(axis1=1, axis2=2)).max(axis=1)
        shifted = matrices + shift[:, None, None] * np.eye(size)
        if shifted.min() >= 0 and not np.isnan(found := _by_powers(shifted)).any():
            return found - shift
    return _eigenvalues(matrices).real.max(axis=1)


def balancing(sizes: Floats) -> Floats:
    """[compartment, member]: units in which each gives about as much as it takes.

    `sizes` [into, from, member] are those of the coefficients.
    """
    units = np.ones(sizes.shape[1:])
    others = sizes * (1 - np.eye(len(sizes)))[..., None]
    for _ in range(_BALANCING_ROUNDS * (len(sizes) > 1)):
        takes = np.einsum("ijm,jm->im", others, units) / units
        gives = np.einsum("ijm,im->jm", others, 1 / units) * units
        ratios = np.where(takes * gives > 0, takes / gives, 1)
        # Half of the way, since the others move too.
        units *= ratios**0.25
        if len(sizes) == 2 or not np.abs(np.log(ratios)).max() > _BALANCED:
            break
    return units
