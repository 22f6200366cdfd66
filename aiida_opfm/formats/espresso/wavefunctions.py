"""The wavefunctions of one k-point, as ``pw.x`` writes them: ``wfcN.dat`` or ``wfcN.hdf5``."""

from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.numerics.linalg import Array
from ...core.states.waves import Waves

#: The first three Fortran records of a .dat file, each between two copies of its length in bytes.
_HEADER = np.dtype(
    [
        ('opening', '<i4'),
        ('index', '<i4'),
        ('kpoint', '<f8', 3),
        ('spin', '<i4'),
        ('gamma_only', '<i4'),
        ('scale', '<f8'),
        ('after_point', '<i4', 2),
        ('largest_index', '<i4'),
        ('waves', '<i4'),
        ('components', '<i4'),
        ('bands', '<i4'),
        ('after_counts', '<i4', 2),
        ('reciprocal', '<f8', (3, 3)),
        ('closing', '<i4'),
    ]
)


def read_wavefunctions(path: Path, bands: range) -> Waves:
    """Return some of the bands in a file of either form. Only those are read."""
    try:
        waves = _read_hdf5(path, bands) if path.suffix == '.hdf5' else _read_fortran(path, bands)
    except InputError:
        raise
    except (OSError, KeyError, ValueError) as error:
        cause = getattr(error, 'strerror', None) or error
        raise InputError(f'{path.name} cannot be read, or is truncated or damaged ({cause})') from error
    parts = waves.coefficients.reshape(len(bands), -1).view(float)
    if not (abs(np.einsum('ij,ij->i', parts, parts) - 1) < 1e-4).all():
        raise InputError(f'{path.name} is damaged: its states are not normalised')
    # The plane waves fill a sphere. Far outliers are no more than stray bytes, and would exhaust the memory.
    if np.prod(np.ptp(waves.miller, axis=0) + 1.0) > 1000 * len(waves.miller):
        raise InputError(f'{path.name} is damaged: its plane waves do not fill a sphere')
    return waves


def _read_fortran(path: Path, bands: range) -> Waves:
    size = path.stat().st_size
    if size < _HEADER.itemsize:
        raise InputError(f'{path.name} is truncated: it has only {size} bytes')
    with path.open('rb') as stream:
        header = np.fromfile(stream, _HEADER, 1)[0]
        lengths = [header['opening'], *header['after_point'], *header['after_counts'], header['closing']]
        if lengths != [44, 44, 16, 16, 72, 72]:
            raise InputError(f'{path.name} is damaged, or is not a wavefunction file of pw.x 6.3 or later')
        count, components, stored = (int(header[name]) for name in ('waves', 'components', 'bands'))
        miller_bytes, band_bytes = 12 * count + 8, 16 * components * count + 8
        expected = _HEADER.itemsize + miller_bytes + stored * band_bytes
        if size != expected:
            fault = 'truncated' if size < expected else 'damaged'
            raise InputError(f'{path.name} is {fault}: it has {size} bytes, and should have {expected}')
        _check_contents(path, bool(header['gamma_only']), stored, bands)
        miller = np.fromfile(stream, '<i4', 3 * count + 2)[1:-1].reshape(count, 3)
        coefficients = np.empty((len(bands), components, count), dtype='<c16')
        for band, row in zip(bands, coefficients, strict=True):
            stream.seek(_HEADER.itemsize + miller_bytes + band * band_bytes + 4)
            stream.readinto(row.data)
    return Waves(_reduced(header['kpoint'], header['reciprocal']), miller.astype(int), coefficients)


def _read_hdf5(path: Path, bands: range) -> Waves:
    try:
        import h5py
    except ImportError:
        raise InputError(f'{path.name} is an HDF5 file: install h5py where aiida-opfm-unfold runs') from None
    with h5py.File(path, 'r', locking=False) as file:  # Many clusters' file systems have no locks.
        miller, values = file['MillerIndices'], file['evc']
        _check_contents(path, 'TRUE' in str(file.attrs['gamma_only']), len(values), bands)
        kpoint = _reduced(file.attrs['xk'], np.array([miller.attrs[f'bg{axis}'] for axis in (1, 2, 3)]))
        # A row is a band: the real and imaginary part of each coefficient, first for spin up and then for spin down.
        coefficients = values[bands.start : bands.stop].astype(float, copy=False).view(complex)
        shape = (len(bands), int(file.attrs['npol']), len(miller))
        return Waves(kpoint, miller[()].astype(int), coefficients.reshape(shape))


def _check_contents(path: Path, gamma_only: bool, stored: int, bands: range) -> None:
    if gamma_only:
        raise InputError(f'{path.name} is `gamma_only`, with half of the plane waves: give pw.x a mesh of k-points')
    if stored < bands.stop:
        raise InputError(f'{path.name} has {stored} bands, and {bands.stop} are needed: it is from another run')


def _reduced(kpoint: Array, reciprocal: Array) -> Array:
    return np.linalg.solve(reciprocal.T, kpoint)
