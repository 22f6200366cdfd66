"""The folder ``prefix.save`` that a run of ``pw.x`` leaves."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...core.bloch import Projections
from ...core.errors import InputError
from ...core.states.coupling import SpinOrbit, with_coupling
from ...core.states.shells import Shell, hydrogenic_radial, valence_momenta
from ...core.states.waves import ComputedStates, Waves
from ..text import open_bytes, read_text
from .projwfc import AtomicState, plain_spin_basis, spin_matrix
from .scalar import parse_projectors
from .schema import SCHEMA_FILE, parse_schema
from .upf import parse_momenta, parse_radials, parse_valence
from .wavefunctions import read_wavefunctions


class SaveFolder:
    """The description of a run, its wavefunctions and its pseudopotentials."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_bytes(path / SCHEMA_FILE) as stream:
            self.run = parse_schema(stream.read())

    def states(self) -> ComputedStates:
        """Return the states, as spinors along z if they are collinear. No wavefunction is read before it is needed."""
        channels, crystal = self._channels(), self.run.crystal
        return with_coupling(channels, SpinOrbit(crystal, [()] * len(crystal.symbols))) if channels[1:] else channels[0]

    def coupled_states(self, axis: Sequence[float] = (0, 0, 1)) -> ComputedStates:
        """Return the spinors that the coupling makes of scalar states, from files that `scalar_part` has written.

        :param axis: the direction of spin up, if the states are collinear.
        """
        channels, crystal, projectors = self._channels(), self.run.crystal, {}
        if channels[0].spinors:
            raise InputError('the states are spinors already')
        for name, file in self.run.pseudo_files.items():
            try:
                projectors[name] = parse_projectors(read_text(self.path / file))
            except InputError as error:
                raise InputError(f'{file}: {error}') from error
        return with_coupling(channels, SpinOrbit(crystal, [projectors[name] for name in crystal.symbols], axis))

    def _channels(self) -> list[ComputedStates]:
        run, stems = self.run, ('wfcup', 'wfcdw') if self.run.collinear else ('wfc',)
        return [
            ComputedStates(run.crystal, run.kpoints, energies, run.operations, partial(self._waves, stem))
            for stem, energies in zip(stems, np.hsplit(run.energies, len(stems)), strict=True)
        ]

    def shells(self, symbols: Sequence[str], hydrogenic: bool = False) -> tuple[list[Shell], bool]:
        """Return the shells of each atom in turn, and whether any are hydrogenic.

        They are those of the atom's pseudopotential, in its order, or hydrogenic valence shells if it has none.

        :param symbols: the element of each atom.
        :param hydrogenic: whether to take hydrogenic shells for every atom.
        """
        species = self.run.crystal.symbols
        if len(symbols) != len(species):
            raise InputError(f'the structure has {len(symbols)} atoms, but the run of pw.x has {len(species)}')
        radials, any_hydrogenic = {}, False
        for name, symbol in dict(zip(species, symbols, strict=True)).items():
            path = self.path / self.run.pseudo_files[name]
            text = read_text(path)
            try:
                radials[name] = [] if hydrogenic else parse_radials(text)
                if not radials[name]:
                    radials[name] = [hydrogenic_radial(one) for one in valence_momenta(symbol, parse_valence(text))]
                    any_hydrogenic = True
            except InputError as error:
                raise InputError(f'{path.name}: {error}') from error
        return [Shell(atom, radial) for atom, name in enumerate(species) for radial in radials[name]], any_hydrogenic

    def in_projwfc_basis(self, plain: Projections, shells: Sequence[Shell]) -> Projections:
        """Return the projections on the pseudo-atomic ``shells`` in the orbitals that ``projwfc.x`` would take.

        The search starts at random in the basis that it is given, so it then has the same starts on both routes.
        """
        if self.run.spin_orbit:
            momenta = {name: parse_momenta(read_text(self.path / file)) for name, file in self.run.pseudo_files.items()}
            states = [
                AtomicState(atom, momentum, j, step - j, None)
                for atom, name in enumerate(self.run.crystal.symbols)
                for momentum, j in momenta[name]
                for step in range(round(2 * j + 1))
            ]
        else:
            spins: list[float | None] = [None] if plain.spin is None else [0.5, -0.5]
            states = [
                AtomicState(shell.atom, shell.radial.momentum, None, None, spin)
                for shell in shells
                for spin in spins
                for _ in range(shell.size)
            ]
        basis = plain_spin_basis(states)[1]
        labels = tuple(plain.labels[column] for column in abs(basis).argmax(axis=1))
        return Projections(plain.matrices @ basis.conj().T, plain.centres, labels, spin_matrix(states))

    def _waves(self, stem: str, point: int, bands: range) -> Waves:
        names = [f'{stem}{point + 1}.dat', f'{stem}{point + 1}.hdf5']
        found = [self.path / name for name in names if (self.path / name).exists()]
        if not found:
            raise InputError(f'{names[0]} (or {names[1]}) is missing from {self.path.resolve()}: run pw.x again')
        path = max(found, key=lambda one: one.stat().st_mtime)  # An earlier run may have left the other form.
        waves, kpoint = read_wavefunctions(path, bands), self.run.kpoints[point]
        components = self.run.operations.spins.shape[-1]
        if not abs(waves.kpoint - kpoint).max() < 1e-6 or waves.coefficients.shape[1] != components:
            raise InputError(f'{path.name} does not hold the states that {SCHEMA_FILE} lists: it is from another run')
        return replace(waves, kpoint=kpoint)
