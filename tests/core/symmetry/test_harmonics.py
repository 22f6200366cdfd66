import numpy as np
import pytest
from scipy import special
from scipy.spatial.transform import Rotation

from aiida_opfm.core import InputError
from aiida_opfm.core.states.shells import hydrogenic_radial, valence_momenta
from aiida_opfm.core.symmetry.harmonics import harmonic_rotation, real_harmonics

DIRECTIONS = Rotation.random(20, 1).apply([0, 0, 1])


@pytest.mark.parametrize('momentum', range(4))
def test_the_harmonics_are_those_of_scipy_without_the_condon_shortley_sign(momentum):
    x, y, z = DIRECTIONS.T
    expected = []
    for m in range(momentum + 1):
        norm = (2 * momentum + 1) / (4 * np.pi) * special.factorial(momentum - m) / special.factorial(momentum + m)
        harmonic = (-1) ** m * np.sqrt(norm) * special.lpmv(m, momentum, z) * np.exp(1j * m * np.arctan2(y, x))
        expected += [2**0.5 * harmonic.real, 2**0.5 * harmonic.imag] if m else [harmonic.real]
    np.testing.assert_allclose(real_harmonics(momentum, DIRECTIONS), expected, atol=1e-12)


@pytest.mark.parametrize('momentum', range(4))
@pytest.mark.parametrize('sign', [1, -1])
def test_a_rotated_harmonic_has_at_the_image_the_value_that_it_had_before(momentum, sign):
    rotation = sign * Rotation.random(None, 2).as_matrix()
    rotated = harmonic_rotation(momentum, rotation).T @ real_harmonics(momentum, DIRECTIONS @ rotation.T)
    np.testing.assert_allclose(rotated, real_harmonics(momentum, DIRECTIONS), atol=1e-12)


def test_the_bessel_transforms_of_hydrogenic_functions_have_their_closed_forms():
    q, decay = np.linspace(0, 12, 50), 1.3
    common = 2 * decay**1.5 * 2 / (decay**2 + q**2) ** 2
    np.testing.assert_allclose(hydrogenic_radial(0, decay).transform(12)(q), decay * common, atol=3e-4)
    np.testing.assert_allclose(hydrogenic_radial(1, decay).transform(12)(q), q * common, atol=3e-4)


def test_valence_shells():
    atoms = (('Si', 4), ('Bi', 15), ('Sc', 3), ('Eu', 17))
    assert [max(valence_momenta(*atom)) for atom in atoms] == [1, 2, 2, 3]
    with pytest.raises(InputError, match='l = 4'):
        hydrogenic_radial(4)
