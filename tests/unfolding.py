"""Small runs of Quantum ESPRESSO, without AiiDA, against which the unfolding is tested."""

import atexit
import functools
import itertools
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import ase.build
import numpy as np
from ase import Atoms

from aiida_opfm.core import Crystal, KMesh, Overlaps, Projections
from aiida_opfm.core.bands import BandSelection
from aiida_opfm.core.lattice.mesh import regular_kpoints
from aiida_opfm.core.lattice.stencil import customary_steps
from aiida_opfm.core.numerics.linalg import dagger
from aiida_opfm.core.states.unfold import unfold
from aiida_opfm.core.wannier.spread import invariant_spread
from aiida_opfm.formats.espresso.projwfc import parse_states, read_atomic_projections, spin_matrix
from aiida_opfm.formats.espresso.save import SaveFolder
from aiida_opfm.formats.espresso.scalar import scalar_part
from tests.support import DEBIAN_PSEUDOS, ROOT, bilayer, needs, silicon

SPIN_ORBIT = {'noncolin': True, 'lspinorb': True}
SMEARING = {'occupations': 'smearing', 'degauss': 0.01}


@functools.cache
def scratch():
    folder = tempfile.mkdtemp(prefix='opfm-unfolding-')
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def execute(program, folder, text):
    run = subprocess.run([program], input=text, cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-1500:] + run.stderr[-500:]
    return run.stdout


@functools.cache
def demo_pseudo(element):
    execute('ld1.x', scratch(), (ROOT / 'aiida_opfm' / 'installation' / 'ld1' / f'{element}.in').read_text())
    return scratch() / f'{element}.upf'


def scalar_file(element):
    path = scratch() / f'{element}.scalar.upf'
    path.write_text(scalar_part(demo_pseudo(element).read_text()))
    return path


def with_one_p_function(text):
    """Return a demonstration pseudopotential with both of its p functions replaced by their mean."""
    pattern = r'(<PP_CHI\.[23] [^>]*>)([^<]*)'
    (tag, low), (_, high) = re.findall(pattern, text)
    assert 'l="1"' in tag and 'jchi="0.5' in tag
    mean = (np.array(low.split(), dtype=float) + 2 * np.array(high.split(), dtype=float)) / 3
    return re.sub(pattern, lambda match: match[1] + ''.join(f'\n{value:.14e}' for value in mean) + '\n', text)


def namelist(name, values):
    return f'&{name}\n' + ''.join(f'{key} = {value!r}\n' for key, value in values.items()) + '/\n'


def rows(matrix):
    return ''.join(' '.join(f'{value:.12f}' for value in row) + '\n' for row in matrix)


@dataclass(frozen=True, eq=False)
class Case:
    """A crystal and its runs, each of which is made once. Atoms with different tags are different species.

    With ``average_j``, projwfc.x is given the same radial function for j = 1/2 and 3/2, and so spans our orbitals.
    """

    atoms: Atoms
    shape: tuple
    num_bands: int
    system: dict
    pseudos: dict = field(default_factory=dict)
    scf_shape: tuple = (2, 2, 2)
    average_j: bool = True
    conv_thr: float = 1e-5

    @property
    def crystal(self):
        return Crystal(self.atoms.cell.array, tuple(self.atoms.symbols), self.atoms.positions)

    @property
    def spinors(self):
        return self.system.get('noncolin', False)

    def pw(self, kpoints, density=None, threshold=1e-9, **system):
        """Run pw.x on a mesh or a K_POINTS card, as an NSCF if there is a ``density``. Return its save folder."""
        folder = Path(tempfile.mkdtemp(dir=scratch()))
        if density is not None:
            shutil.copytree(density, folder / 'aiida.save', ignore=shutil.ignore_patterns('wfc*'))
        names = [f'{atom.symbol}{atom.tag or ""}' for atom in self.atoms]
        files = {name: self.pseudos.get(name.rstrip('123')) or demo_pseudo(name.rstrip('123')) for name in names}
        for path in files.values():
            needs(path.is_file(), "Debian's quantum-espresso-data")
            shutil.copy(path, folder)
        control = {'calculation': 'nscf' if density else 'scf', 'prefix': 'aiida', 'outdir': '.', 'pseudo_dir': '.'}
        system = {'ibrav': 0, 'nat': len(names), 'ntyp': len(files), 'nbnd': self.num_bands + 2} | self.system | system
        electrons = {'diago_thr_init': threshold, 'diago_david_ndim': 4} if density else {'conv_thr': self.conv_thr}
        if not isinstance(kpoints, str):
            kpoints = 'automatic\n{} {} {} 0 0 0\n'.format(*kpoints)
        text = namelist('control', control) + namelist('system', system)
        text += namelist('electrons', electrons | {'diago_full_acc': True})
        text += 'ATOMIC_SPECIES\n' + ''.join(f'{name} 1 {path.name}\n' for name, path in files.items())
        text += 'CELL_PARAMETERS angstrom\n' + rows(self.atoms.cell) + 'ATOMIC_POSITIONS angstrom\n'
        text += ''.join(f'{name} {rows([atom.position])}' for name, atom in zip(names, self.atoms, strict=True))
        execute('pw.x', folder, f'{text}K_POINTS {kpoints}')
        return folder / 'aiida.save'

    @functools.cached_property
    def scf(self):
        return self.pw(self.scf_shape)

    @functools.cached_property
    def irreducible(self):
        return self.pw(self.shape, self.scf)

    @functools.cached_property
    def whole(self):
        """Every point of the mesh. Without symmetry pw.x may choose another FFT grid, so it is given that one."""
        kpoints = regular_kpoints(self.shape)
        card = f'crystal\n{len(kpoints)}\n' + rows(np.column_stack([kpoints, np.ones(len(kpoints))]))
        tag = (self.irreducible / 'data-file-schema.xml').read_text().partition('<fft_grid ')[2]
        grid = {f'nr{axis}': int(tag.split('"')[2 * axis - 1]) for axis in (1, 2, 3)}
        return self.pw(card, self.scf, nosym=True, noinv=True, **grid)

    def unfolded(self, folder=None, bands=None, crystal=None, shape=None, states=None, shells=None):
        save, crystal = SaveFolder(folder or self.irreducible), crystal or self.crystal
        bands = bands or range(self.num_bands)
        selection = BandSelection(bands=bands, spinors=self.spinors, direct_gap=None, indirect_gap=None)
        shells = shells or save.shells(crystal.symbols)[0]
        return unfold(states or save.states(), crystal, shape or self.shape, selection, shells)

    @functools.cached_property
    def reference(self):
        """The overlaps of pw2wannier90.x and the projections of projwfc.x, for every computed band."""
        folder, crystal, size = self.whole.parent, self.crystal, self.num_bands + 2
        mesh = KMesh(crystal.cell, self.shape, regular_kpoints(self.shape), customary_steps(crystal.cell, self.shape))
        shifts = np.rint(mesh.kpoints[:, None] + mesh.steps / mesh.shape - mesh.kpoints[mesh.ahead]).astype(int)
        pairs = itertools.product(range(len(mesh)), range(len(mesh.steps)))
        neighbours = ''.join('{} {} {} {} {}\n'.format(k + 1, mesh.ahead[k, b] + 1, *shifts[k, b]) for k, b in pairs)
        blocks = {
            'real_lattice': rows(crystal.cell),
            'recip_lattice': rows(crystal.reciprocal),
            'kpoints': f'{len(mesh)}\n{rows(mesh.kpoints)}',
            'spinor_projections' if self.spinors else 'projections': '0\n',
            'nnkpts': f'{len(mesh.steps)}\n{neighbours}',
            'exclude_bands': '0\n',
        }
        (folder / 'aiida.nnkp').write_text(''.join(f'begin {key}\n{text}end {key}\n' for key, text in blocks.items()))
        common = {'prefix': 'aiida', 'outdir': '.'}
        execute('pw2wannier90.x', folder, namelist('inputpp', common | {'seedname': 'aiida', 'write_amn': False}))
        lines = [line for line in (folder / 'aiida.mmn').read_text().splitlines()[2:] if len(line.split()) == 2]
        matrices = np.loadtxt(lines).view(complex).reshape(len(mesh), -1, size, size).swapaxes(2, 3)
        energies = np.loadtxt(folder / 'aiida.eig')[:, 2].reshape(-1, size)

        for path in self.whole.glob('*.upf') if self.average_j else ():
            path.write_text(with_one_p_function(path.read_text()))
        states = parse_states(execute('projwfc.x', folder, namelist('projwfc', common | {'lsym': False})))
        projections = Projections(
            read_atomic_projections(self.whole / 'atomic_proj.xml', range(size)),
            crystal.positions[[state.atom for state in states]],
            tuple(f'{crystal.symbols[state.atom]} {"spdf"[state.momentum]}' for state in states),
            spin_matrix(states),
        )
        return Overlaps(crystal, mesh, matrices, energies, self.spinors), projections

    def expected(self, bands=None):
        """Return the reference for some of the bands."""
        (overlaps, projections), bands = self.reference, bands or range(self.num_bands)
        part = slice(bands.start, bands.stop)
        matrices, energies = overlaps.matrices[..., part, part], overlaps.energies[:, part]
        return (
            Overlaps(overlaps.crystal, overlaps.mesh, matrices, energies, self.spinors),
            Projections(projections.matrices[:, part], projections.centres, projections.labels, projections.spin),
        )


def between_orbitals(overlaps, projections):
    """Return A(k)† m(k,b) A(k+b), which no gauge changes, and which ties the phases of A to those of m."""
    steps = range(len(overlaps.mesh.steps))
    return np.stack([overlaps.rotated(projections.matrices, step) for step in steps], axis=1)


def closed_loops(overlaps):
    """Return the traces of the Wilson loops along each step, and around each pair of steps, from every point."""
    mesh, matrices, traces = overlaps.mesh, overlaps.matrices, []
    for step in range(len(mesh.steps)):
        product, points = matrices[:, step], mesh.ahead[:, step]
        while points[0] != 0:
            product, points = product @ matrices[points, step], mesh.ahead[points, step]
        traces.append(np.trace(product, axis1=1, axis2=2))
    for one, other in itertools.combinations(range(len(mesh.steps)), 2):
        ways = [matrices[:, a] @ matrices[mesh.ahead[:, a], b] for a, b in ((one, other), (other, one))]
        traces.append(np.trace(ways[0] @ dagger(ways[1]), axis1=1, axis2=2))
    return np.array(traces)


def shell_traces(overlaps, projections):
    """Return the traces of `between_orbitals` over each atom's orbitals of one l, plain and times σ_z."""
    matrices = between_orbitals(overlaps, projections)
    operators = [np.eye(projections.num_orbitals)] + ([] if projections.spin is None else [projections.spin])
    diagonals = np.array([(matrices @ operator).diagonal(axis1=2, axis2=3) for operator in operators])
    return diagonals @ _shell_members(projections)


def projectabilities(projections):
    """Return the weight of all the bands on each atom's orbitals of one l, at each point."""
    return (abs(projections.matrices) ** 2).sum(axis=1) @ _shell_members(projections)


def _shell_members(projections):
    keys = [(label, *centre.round(4)) for label, centre in zip(projections.labels, projections.centres, strict=True)]
    return np.array([[key == shell for shell in sorted(set(keys))] for key in keys], dtype=float)


def assert_same(unfolded, overlaps, projections, orbital_tolerance):
    """Compare two sets of overlaps and projections by what does not depend on the gauge."""
    ours, close = (unfolded.overlaps, unfolded.projections), functools.partial(np.testing.assert_allclose, rtol=0)
    close(ours[0].energies, overlaps.energies, atol=1e-3)
    close(invariant_spread(ours[0]) / invariant_spread(overlaps), 1, atol=1e-4)
    close(np.linalg.svdvals(ours[0].matrices), np.linalg.svdvals(overlaps.matrices), atol=5e-4)
    close(closed_loops(ours[0]), closed_loops(overlaps), atol=2e-3)
    assert sorted(ours[1].labels) == sorted(projections.labels)
    close(projectabilities(ours[1]), projectabilities(projections), atol=orbital_tolerance)
    close(shell_traces(*ours), shell_traces(overlaps, projections), atol=orbital_tolerance)


def _zincblende(formula, a):
    return ase.build.bulk(formula, 'zincblende', a=a)


def _triclinic():
    atoms = _zincblende('GaAs', 5.65)
    atoms.set_cell(atoms.cell @ [[1.03, 0.02, 0], [0, 0.98, 0.03], [0.01, 0, 1]], scale_atoms=True)
    atoms.positions += [[0.3, -0.2, 0.1], [0.42, -0.15, 0.03]]
    return atoms


def _stretched_bond():
    """A lattice with more symmetry than its crystal, for which pw.x adds points that are not on an uneven mesh."""
    atoms = silicon()
    atoms.positions = np.array([[-1, -1, -1], [1, 1, 1]]) * 0.7
    return atoms


def _selenium(x=0.225):
    positions = [[x, 0, 1 / 3], [0, x, 2 / 3], [-x, -x, 0]]
    return Atoms('Se3', scaled_positions=positions, cell=[4.37, 4.37, 4.96, 90, 90, 120], pbc=True)


def _kagome():
    positions = [[0.5, 0, 0], [0, 0.5, 0], [0.5, 0.5, 0]]
    return Atoms('H3', scaled_positions=positions, cell=[5, 5, 3, 90, 90, 120], pbc=True, tags=[1, 2, 3])


_SILICON = {'Si': DEBIAN_PSEUDOS / 'Si.pz-vbc.UPF'}
_CANTED = {
    f'{name}({kind})': value
    for kind, azimuth in ((1, 0), (2, 120), (3, 240))
    for name, value in (('starting_magnetization', 1), ('angle1', 90), ('angle2', azimuth))
}
_POLARISED = SPIN_ORBIT | SMEARING | {'starting_magnetization(1)': 0.6, 'angle1(1)': 90, 'angle2(1)': 45}
CASES = {
    'silicon': Case(silicon(), (4, 4, 4), 4, {'ecutwfc': 8}, _SILICON),
    'part of the group': Case(silicon(), (2, 3, 4), 4, {'ecutwfc': 8}, _SILICON),
    'sources off the mesh': Case(_stretched_bond(), (2, 2, 4), 4, {'ecutwfc': 8}, _SILICON),
    'GaAs': Case(_zincblende('GaAs', 5.65), (3, 3, 3), 8, {'ecutwfc': 8} | SPIN_ORBIT),
    'layer': Case(bilayer(c=8.0), (3, 3, 1), 10, {'ecutwfc': 6} | SPIN_ORBIT, scf_shape=(2, 2, 1)),
    'screw axis': Case(_selenium(), (3, 3, 3), 18, {'ecutwfc': 7} | SPIN_ORBIT),
    'time reversal alone': Case(_triclinic(), (3, 3, 2), 8, {'ecutwfc': 6} | SPIN_ORBIT),
    'ferromagnet': Case(Atoms('Sb', cell=[5.6, 5.6, 6.0], pbc=True), (3, 3, 3), 5, {'ecutwfc': 6} | _POLARISED),
    'd orbitals': Case(ase.build.bulk('C', a=3.57), (3, 3, 3), 4, {'ecutwfc': 20}, {'C': DEBIAN_PSEUDOS / 'C.UPF'}),
    'f orbitals': Case(
        _zincblende('FeSi', 5.2),
        (3, 3, 3),
        5,
        {'ecutwfc': 14, 'input_dft': 'pz'} | SMEARING,
        _SILICON | {'Fe': DEBIAN_PSEUDOS / 'Fe.pbe-mt_fhi.UPF'},
    ),
    'non-collinear magnet': Case(
        _kagome(),
        (3, 3, 3),
        3,
        {'ecutwfc': 8, 'noncolin': True} | SMEARING | _CANTED,
        {'H': DEBIAN_PSEUDOS / 'H.pz-vbc.UPF'},
    ),
}
