"""The parser of a run of ``pw.x`` that was made outside AiiDA, of which only the folder ``prefix.save`` is left."""

from pathlib import Path

from aiida import orm
from aiida.engine import ExitCode

from ..formats.espresso.schema import SCHEMA_FILE, atoms_in, bands_in, find, flag, parsed
from .base import JobParser


class ImportedParser(JobParser):
    """Gives a `PwCalculation` those outputs that later steps read."""

    def read(self, folder: Path) -> ExitCode | None:
        """Attach the bands, the parameters and the folder."""
        with parsed(self.retrieved.base.repository.get_object_content(SCHEMA_FILE, 'rb')) as root:
            kpoints, energies = bands_in(root)
            bands = orm.BandsData()
            bands.set_cell(atoms_in(root)[0].cell.tolist())
            grids = {'fft_grid': 'fft_grid', 'smooth_fft_grid': 'fft_smooth'}
            parameters = {
                'creator_version': find(root, 'general_info/creator').get('VERSION'),
                'dft_exchange_correlation': root.findtext('output/dft/functional'),
                'number_of_bands': energies.shape[1],
                'number_of_electrons': float(root.findtext('output/band_structure/nelec', '')),
                'non_colinear_calculation': flag(root, 'output/band_structure/noncolin'),
                'do_magnetization': flag(root, 'output/magnetization/do_magnetization'),
                **{
                    name: [int(find(root, f'output/basis_set/{tag}').attrib[f'nr{axis}']) for axis in (1, 2, 3)]
                    for name, tag in grids.items()
                },
            }
        bands.set_kpoints(kpoints)
        bands.set_bands(energies, units='eV')
        copy = self.node.inputs.remote_folder
        self.out('output_band', bands)
        self.out('output_parameters', orm.Dict(parameters))
        self.out('remote_folder', orm.RemoteData(remote_path=copy.get_remote_path(), computer=copy.computer))
        return None
