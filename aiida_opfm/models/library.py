"""The models of the paper, and Haldane's. Lengths are in Å with a lattice constant of 1, and energies in eV."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.lattice.crystal import Crystal
from ..core.model.hamiltonian import hermitian
from ..core.model.tight_binding import TightBindingModel
from ..core.numerics.linalg import Array
from .files import is_model_file, read_model

_ONE = np.eye(2)
_X, _Y, _Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.array([[1, 0], [0, -1]])
_A_TO_B = np.array([[0, 1], [0, 0]])
_HOME = (0, 0, 0)
_HONEYCOMB = Crystal(
    np.array([[0.5, 3**0.5 / 2, 0], [-0.5, 3**0.5 / 2, 0], [0, 0, 1]]),
    ('A', 'B'),
    np.array([[0, 1, 0], [0, 2, 0]]) / 3**0.5,
    (True, True, False),
)
#: The cells of an A site's three nearest B sites, and three second neighbours that A reaches by turning left.
_FIRST = (_HOME, (-1, 0, 0), (0, -1, 0))
_SECOND = ((0, 1, 0), (-1, 0, 0), (1, -1, 0))


def kane_mele(lambda_so: float = 0.6, lambda_r: float = 0.5, lambda_v: float = 1.0) -> TightBindingModel:
    """Return the Kane-Mele model with t = 1. With the other defaults it is topological for λ_SO above 0.27."""

    def terms() -> Iterator[tuple[tuple[int, ...], Array]]:
        yield _HOME, lambda_v / 2 * np.kron(_Z, _ONE)
        for cell in _FIRST:
            x, y, _ = 3**0.5 * (_HONEYCOMB.positions[0] - _HONEYCOMB.positions[1] - cell @ _HONEYCOMB.cell)
            yield cell, np.kron(_A_TO_B, _ONE + 1j * lambda_r * (_X * y - _Y * x))
        for cell in _SECOND:
            yield cell, 1j * lambda_so * np.kron(_Z, _Z)

    centres = _HONEYCOMB.positions.repeat(2, axis=0)
    return TightBindingModel(_HONEYCOMB, hermitian(terms()), centres, tuple('AABB'), 2, np.array([1, -1, 1, -1]))


def haldane(m: float = 0.2, t2: float = 0.15, phi: float = np.pi / 2) -> TightBindingModel:
    """Return Haldane's model with t = 1. It is a Chern insulator for ``|m| < 3√3 |t2 sin φ|``."""
    terms = [(_HOME, m / 2 * _Z), *((cell, _A_TO_B) for cell in _FIRST)]
    terms += [(cell, t2 * np.diag(np.exp([1j * phi, -1j * phi]))) for cell in _SECOND]
    return TightBindingModel(_HONEYCOMB, hermitian(terms), _HONEYCOMB.positions, ('A', 'B'), 1)


def qhz(m: float = -2.0) -> TightBindingModel:
    """Return H = (m + Σ cos k_i) Γ₀ + Σ sin k_i Γ_i of Qi, Hughes and Zhang.

    It is a strong insulator for ``1 < |m| < 3``, and a weak one within.
    """
    return clifford(2, m)


def clifford(n: int = 3, m: float = -2.0) -> TightBindingModel:
    """Return the model of `qhz` with Γ matrices of size 2ⁿ, half of whose bands are occupied."""
    if n not in range(2, 7):
        raise InputError(f'the Clifford model needs a whole number n from 2 to 6, not {n}')
    spare = [_Z] * (int(n) - 2)
    mass = reduce(np.kron, [_Z, *[_ONE] * len(spare), _ONE])
    terms = [(_HOME, m / 2 * mass)]
    for axis, pauli in zip(np.eye(3, dtype=int), (_X, _Y, _Z), strict=True):
        terms.append((tuple(axis), mass / 2 + reduce(np.kron, [_X, *spare, pauli]) / 2j))
    size = len(mass)
    crystal = Crystal(np.eye(3), ('X',), np.zeros((1, 3)))
    labels = tuple('even' if parity > 0 else 'odd' for parity in mass.diagonal())
    spins = np.tile([1, -1], size // 2)
    return TightBindingModel(crystal, hermitian(terms), np.zeros((size, 3)), labels, size // 2, spins)


#: Each model by its name on the command line, with the points of its default mesh along each periodic direction.
MODELS: dict[str, tuple[Callable[..., TightBindingModel], int]] = {
    'kane-mele': (kane_mele, 15),
    'haldane': (haldane, 15),
    'qhz': (qhz, 20),
    'clifford': (clifford, 16),
}
#: A model from a file gets the first of these meshes on which k-points times occupied bands squared are few enough.
_FILE_MESHES, _FILE_ELEMENTS = (12, 8, 6, 4), 3_000_000


def default_mesh(model: TightBindingModel) -> int:
    """Return the points along each periodic direction for a model that is not one of ours: fewer for more bands."""
    fitting = (size for size in _FILE_MESHES if size ** sum(model.crystal.pbc) * model.occupied**2 <= _FILE_ELEMENTS)
    return next(fitting, _FILE_MESHES[-1])


def choose_model(name: str, parameters: Mapping[str, float], occupied: int | None) -> tuple[TightBindingModel, int]:
    """Return one of `MODELS` with some parameters changed, or the model in a file, and its default mesh."""
    if name not in MODELS:
        if not is_model_file(Path(name)):
            raise InputError(
                f'there is no model `{name}`: choose from {", ".join(MODELS)}, or name an _hr.dat, a _tb.dat, a wt.in '
                'or a run that has a model'
            )
        if parameters:
            raise InputError('a model in a file has no parameters to set: leave out --set')
        model = read_model(name, occupied)
        return model, default_mesh(model)
    if occupied is not None:
        raise InputError(f'half of the bands of {name} are occupied: --occupied is for a model in a file')
    function, size = MODELS[name]
    known = inspect.signature(function).parameters
    for key, value in parameters.items():
        if key not in known:
            raise InputError(f'the model {name} has no parameter `{key}`: choose from {", ".join(known)}')
        if not abs(value) <= 1e6:
            raise InputError(f'the parameter `{key}` must be a number between -1e6 and 1e6')
    return function(**parameters), size
