"""Pseudopotentials: which family to use, and what its files allow."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from aiida import orm
from aiida.common import NotExistent
from aiida.plugins import DataFactory, GroupFactory

from ..core.errors import InputError
from ..core.states.shells import valence_momenta
from ..formats.espresso import scalar
from ..formats.espresso.upf import Pseudopotential, parse_upf

DEMO_FAMILY = 'opfm-demo'
#: The default is the first of these that is installed.
_DEFAULT_FAMILIES = ('PseudoDojo/0.4/PBE/FR/standard/upf', 'PseudoDojo/0.4/PBEsol/FR/standard/upf', DEMO_FAMILY)


def _family_class() -> Any:
    """Return `PseudoPotentialFamily`, whose import is slow: it sets up a registry of units."""
    return GroupFactory('pseudo.family')


def load_family(label: str | None) -> Any:
    """Return the family with this label, or the default one."""
    for candidate in _DEFAULT_FAMILIES if label is None else (str(label),):
        try:
            query = orm.QueryBuilder().append(_family_class(), filters={'label': candidate})
            return _only_upf(query.one()[0])
        except NotExistent:
            continue
    labels = orm.QueryBuilder().append(_family_class(), project='label').all(flat=True)
    cure = f'choose one of {", ".join(labels)}' if labels else 'run `aiida-opfm setup`, or `aiida-pseudo install`'
    wanted = 'default pseudopotential family' if label is None else f'pseudopotential family {label}'
    raise InputError(f'there is no {wanted}: {cure}')


def _only_upf(family: Any) -> Any:
    """Return a family, unless its files are in a format that ``pw.x`` is not given."""
    upf: Any = DataFactory('pseudo.upf')
    if all(isinstance(pseudo, upf) for pseudo in family.nodes):
        return family
    version, functional, protocol = '0.4', 'PBE', 'standard'
    if dojo := re.fullmatch(r'PseudoDojo/(0\.4)/(PBE|PBEsol)/\w+/(standard|stringent)/\w+', family.label):
        version, functional, protocol = dojo.groups()
    raise InputError(
        f'the family {family.label} holds {family.pseudo_type} files, and pw.x needs UPF: install one with '
        f'`aiida-pseudo install pseudo-dojo --version {version} --functional {functional} --relativistic FR '
        f'--protocol {protocol} --pseudo-format upf`'
    )


def family_label(pseudos: Mapping[str, Any], stated: str | None = None) -> str | None:
    """Return the label of a family that holds all the ``pseudos``: the ``stated`` one if it does, else the oldest."""
    wanted = {original(pseudo).pk for pseudo in pseudos.values()}
    query = orm.QueryBuilder().append(orm.Data, filters={'id': {'in': list(wanted)}}, tag='pseudo')
    query.append(_family_class(), with_node='pseudo', project=['id', 'label'])
    labels = [label for (_, label), count in sorted(Counter(map(tuple, query.all())).items()) if count == len(wanted)]
    return stated if stated in labels else next(iter(labels), None)


def original(pseudo: Any) -> Any:
    """Return the fully relativistic pseudopotential of which this is the scalar part, or else this one."""
    creator = pseudo.creator if pseudo.is_stored else None
    return creator.inputs.pseudo if creator and creator.process_label == 'take_scalar_part' else pseudo


def originals(pseudos: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `original` of each kind's pseudopotential."""
    return {kind: original(pseudo) for kind, pseudo in pseudos.items()}


def pseudo_text(pseudo: Any) -> str:
    """Return the file of a pseudopotential node."""
    return str(pseudo.get_content('rb').decode(errors='replace'))


def describe_pseudo(pseudo: Any) -> Pseudopotential:
    """Return what the file of a pseudopotential node offers."""
    return parse_upf(pseudo_text(pseudo))


def is_averaged(pseudo: Any) -> bool:
    """Return whether ``pw.x`` has to average a file without spin-orbit coupling, as we cannot take its scalar part."""
    return describe_pseudo(pseudo).relativistic and scalar.obstacle(pseudo_text(pseudo)) is not None


def check_spin_orbit(pseudos: Iterable[Any], soc: bool) -> None:
    """Refuse pseudopotentials that cannot give, or cannot do without, spin-orbit coupling."""
    found = {pseudo.element: describe_pseudo(pseudo) for pseudo in pseudos}
    scalar = [element for element, pseudo in found.items() if not pseudo.relativistic]
    if soc and scalar:
        raise InputError(
            f'the pseudopotential of {", ".join(scalar)} is scalar-relativistic, and has no spin-orbit coupling: '
            'choose a fully relativistic family, or use --no-soc'
        )
    augmented = [element for element, pseudo in found.items() if pseudo.relativistic and pseudo.augmented]
    if not soc and augmented:
        raise InputError(
            f'the pseudopotential of {", ".join(augmented)} is fully relativistic and ultrasoft or PAW, which pw.x '
            'runs only with spin-orbit coupling: choose a scalar-relativistic family, or use --soc'
        )


def count_electrons(structure: orm.StructureData, pseudos: Mapping[str, Any], system: Mapping[str, Any]) -> float:
    """Return the number of valence electrons in the cell."""
    return float(sum(pseudos[site.kind_name].z_valence for site in structure.sites) - system.get('tot_charge', 0))


def count_orbitals(structure: orm.StructureData, pseudos: Mapping[str, Any]) -> int:
    """Return the number of pseudo-atomic orbitals for one spin, or 0 if some atom has none."""
    counts = {name: describe_pseudo(pseudo).orbitals for name, pseudo in pseudos.items()}
    return sum(counts[site.kind_name] for site in structure.sites) if all(counts.values()) else 0


def valence_shells(structure: orm.StructureData, pseudos: Mapping[str, Any]) -> list[list[int]]:
    """Return the atom, from 0, and the l of each hydrogenic shell that can hold valence electrons."""
    momenta = {name: valence_momenta(pseudo.element, pseudo.z_valence) for name, pseudo in pseudos.items()}
    return [[atom, momentum] for atom, site in enumerate(structure.sites) for momentum in momenta[site.kind_name]]


def count_in_shells(shells: list[list[int]], spinors: bool = False) -> int:
    """Return the number of orbitals in some shells."""
    return (2 if spinors else 1) * sum(2 * momentum + 1 for _, momentum in shells)
