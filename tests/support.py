"""Inputs and outside codes that several test modules use."""

import gzip
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import pytest
import pythtb
from aiida import orm
from ase import Atoms

from aiida_opfm.core import Hamiltonian
from aiida_opfm.core.numerics.linalg import dagger, random_semiunitary

ROOT = Path(__file__).parents[1]
STRUCTURES = ROOT / 'examples' / 'structures'
CRYSTALS = ROOT / 'examples' / 'crystals'
DEBIAN_PSEUDOS = Path('/usr/share/espresso/pseudo')
WANNIER90_EXAMPLES = Path('/usr/share/doc/wannier90/examples')
NEWEST = ROOT / '.codes' / 'bin'


def needs(found, what):
    """Skip a test for want of what cannot be installed everywhere. In CI that is a failure."""
    if not found:
        (pytest.fail if os.environ.get('OPFM_REQUIRE_ALL') else pytest.skip)(f'this test needs {what}')
    return found


def debian_pseudo(name=''):
    needs(DEBIAN_PSEUDOS.is_dir(), "Debian's quantum-espresso-data")
    return DEBIAN_PSEUDOS / name


def wannier90_example(name):
    needs((WANNIER90_EXAMPLES / 'example01' / 'gaas.win').is_file(), "Debian's wannier90-data")
    return WANNIER90_EXAMPLES / name


def newest(executable):
    """Return an executable of Quantum ESPRESSO 7.5 or Wannier90 4."""
    needs((NEWEST / executable).exists(), "conda-forge's codes, which `make test` installs with micromamba or conda")
    return NEWEST / executable


def silicon():
    return ase.build.bulk('Si', a=5.431)


def bilayer(element='Bi', a=4.33, buckling=1.73, c=10.0):
    """A buckled honeycomb layer with just enough vacuum."""
    positions = [[1 / 3, 2 / 3, 0.5 + buckling / c / 2], [2 / 3, 1 / 3, 0.5 - buckling / c / 2]]
    return Atoms([element] * 2, scaled_positions=positions, cell=[a, a, c, 90, 90, 120], pbc=True)


def cheap(scf_mesh, cutoff=12, **system):
    """Return overrides for a quick SCF."""
    return {'scf': {'kpoints': scf_mesh, 'pw': {'parameters': {'SYSTEM': {'ecutwfc': cutoff, **system}}}}}


def write_case(folder, atoms, overrides):
    """Write a structure and its overrides, and return them as arguments of `launch`."""
    ase.io.write(folder / 'structure.xyz', atoms)
    (folder / 'overrides.yaml').write_text(json.dumps(overrides))
    return folder / 'structure.xyz', '--overrides', folder / 'overrides.yaml'


def wannier90(folder, seedname, *flags, program='wannier90.x'):
    """Run wannier90.x, and return the text of its log."""
    subprocess.run([program, *flags, seedname], cwd=folder, check=True, capture_output=True)
    log = (Path(folder) / f'{seedname}.wout').read_text()
    assert 'Exiting.......' not in log, log[-500:]
    return log


def wannier90_in_gauge(node, folder, keywords):
    """Run wannier90.x with no iteration on the orbitals of a run's model, under the seedname `theirs`."""
    from aiida_opfm.formats.wannier90.kshell import neighbours_of
    from aiida_opfm.formats.wannier90.seed import write_matrices
    from aiida_opfm.formats.wannier90.win import format_win, minimisation_settings

    overlaps, gauge = node.creator.inputs.overlaps.get_overlaps(), node.get_array('gauge')
    neighbours = neighbours_of(overlaps.mesh)
    neighbours.write(folder / 'theirs')
    settings = minimisation_settings(node.get_array('centres'), True, overlaps.mesh) | neighbours.keywords_for_user()
    settings |= {'num_bands': gauge.shape[1], 'num_iter': 0, 'dis_num_iter': 0} | keywords
    (folder / 'theirs.win').write_text(format_win(settings, overlaps.crystal, overlaps.mesh.kpoints))
    write_matrices(folder / 'theirs', overlaps, gauge)
    wannier90(folder, 'theirs')


def spreads_in(log):
    """Return Ω_I and the first and the last spread in a .wout, read without our own parser."""
    totals = [
        float(line.split()[3])
        for line in log.splitlines()
        if line.endswith('<-- CONV') and 'Iter' not in line and '---' not in line
    ]
    return float(re.findall(r'Omega I\s+=\s+(\S+)', log)[-1]), totals[0], totals[-1]


def copy_example(name, folder, unpack=True):
    """Copy one of Wannier90's examples without its wavefunctions, and return its seedname."""
    for path in wannier90_example(name).iterdir():
        if path.name.startswith('UNK'):
            continue
        if unpack and path.suffix == '.gz':
            (folder / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
        else:
            shutil.copy(path, folder)
    return next(folder.glob('*.win')).with_suffix('')


def bands_in_pythtb(folder, seedname, kpoints):
    """Return the energies of a Wannier90 set as either major version of PythTB reads it, shape (k, bands)."""
    if hasattr(pythtb, 'W90'):
        return pythtb.W90(str(folder), seedname).model().solve_ham(kpoints)
    return pythtb.w90(str(folder), seedname).model().solve_all(kpoints).T


def in_random_gauge(overlaps, projections, seed):
    """Return the same bands with their Bloch states mixed at random at each k-point."""
    size = overlaps.num_bands
    gauge = random_semiunitary(np.random.default_rng(seed), len(overlaps.mesh), size, size)
    matrices = np.stack([overlaps.rotated(gauge, step) for step in range(len(overlaps.mesh.steps))], axis=1)
    return replace(overlaps, matrices=matrices), replace(projections, matrices=dagger(gauge) @ projections.matrices)


def in_cell(model, transform):
    """Return the same model with the lattice vectors ``transform @ cell``."""
    transform = np.array(transform)
    cells = np.rint(model.hamiltonian.cells @ np.linalg.inv(transform)).astype(int)
    crystal = replace(model.crystal, cell=transform @ model.crystal.cell)
    return replace(model, crystal=crystal, hamiltonian=Hamiltonian(cells, model.hamiltonian.hoppings))


def with_onsite(model, matrix):
    """Return the model with a term added to its home cell."""
    home = ~model.hamiltonian.cells.any(axis=1)
    hoppings = model.hamiltonian.hoppings + home[:, None, None] * matrix
    return replace(model, hamiltonian=Hamiltonian(model.hamiltonian.cells, hoppings))


def steps(run, name=None):
    """Return what a run has called at any depth, oldest first; with a name, the steps that were called by it."""
    found = sorted(run.called_descendants, key=lambda node: node.pk)
    return [node for node in found if name in (None, call_label(node))]


def call_label(node):
    return node.base.links.get_incoming(orm.WorkflowNode).one().link_label


def jobs(run):
    return [node for node in steps(run) if isinstance(node, orm.CalcJobNode)]
