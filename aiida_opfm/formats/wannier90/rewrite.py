"""A user's ``.win`` for a run from our starting gauge: which of its settings stay, and which give way to ours.

Only the keywords of Wannier90 3.1 that cannot change or stop the minimisation stay. So a keyword of another version,
which would stop this one, goes too.
"""

from collections.abc import Mapping
from typing import Any

from .win import Win
from .windows import WINDOW_KEYWORDS

#: Output, and the settings of postw90.x. A name that ends in `_` stands for all that begin so.
_KEPT = (
    *('iprint', 'timing_level', 'energy_unit', 'spin', 'exclude_bands', 'num_elec_per_state'),
    *('wvfn_formatted', 'spn_formatted', 'uhu_formatted'),
    *('write_xyz', 'translate_home_cell', 'translation_centre_frac', 'write_u_matrices', 'write_bvec', 'write_r2mn'),
    *('write_hr', 'write_hr_diag', 'write_rmn', 'write_tb', 'use_ws_distance', 'ws_distance_tol', 'ws_search_size'),
    *('hr_cutoff', 'dist_cutoff', 'dist_cutoff_mode', 'dist_cutoff_hc', 'one_dim_axis'),
    *('wannier_plot', 'wannier_plot_', 'bands_plot', 'bands_plot_', 'bands_num_points', 'kpoint_path', 'fermi_'),
    *('kmesh', 'kmesh_spacing', 'smr_', 'adpt_smr', 'adpt_smr_', 'spin_', 'scissors_shift', 'num_valence_bands'),
    *('use_degen_pert', 'degen_thr', 'transl_inv', 'wanint_kpoint_file', 'kubo_', 'shc_', 'sc_eta', 'sc_w_thr'),
    *('sc_phase_conv', 'dos', 'dos_', 'kpath', 'kpath_', 'kslice', 'kslice_', 'berry', 'berry_'),
    *('gyrotropic', 'gyrotropic_', 'geninterp', 'geninterp_', 'boltzwann', 'boltz_'),
)
#: These name functions in the order of the user's projections, which ours do not keep.
_NAME_FUNCTIONS = ('wannier_plot_list', 'bands_plot_project', 'dos_project', 'gyrotropic_band_list')
#: These count bands, and are wrong once only some are taken.
_COUNT_BANDS = (
    *('num_valence_bands', 'scissors_shift', 'shc_bandshift', 'shc_bandshift_'),
    *('boltz_bandshift', 'boltz_bandshift_'),
)
_NEED_ENERGIES = (
    *('write_hr', 'write_hr_diag', 'write_tb', 'bands_plot', 'fermi_surface_plot', 'dos', 'boltzwann', 'geninterp'),
)


def rewrite_win(
    win: Win, ours: Mapping[str, Any], *, energies: bool, all_bands: bool, wavefunctions: bool, entangled: bool
) -> tuple[str, list[str]]:
    """Return the text of the new ``.win``, and the names of the user's settings that it leaves out.

    :param ours: the settings that replace the user's.
    :param energies: whether the new set has an ``.eig``.
    :param all_bands: whether it has all the bands of the old one.
    :param wavefunctions: whether it has the UNK files.
    :param entangled: whether it has more bands than functions, and so keeps the windows.
    """
    changes, unfit = dict(ours), list(_NAME_FUNCTIONS)
    if not energies:
        unfit += _NEED_ENERGIES
    elif 'write_hr' not in win.keywords and win.flag('hr_plot'):  # Its name until version 2.0.
        changes['write_hr'] = True
    if not all_bands:
        unfit += _COUNT_BANDS
    if not wavefunctions:
        unfit.append('wannier_plot')
    if 'kpoint_path' not in win.blocks:
        unfit.append('bands_plot')
    given = [key for key in (*win.keywords, *win.blocks) if key not in changes]
    kept = _KEPT + WINDOW_KEYWORDS if entangled else _KEPT
    removed = [key for key in given if not _among(key, kept) or _among(key, tuple(unfit))]
    return win.edited(changes, removed), [key for key in removed if key != 'atoms_frac']


def is_output_setting(key: str) -> bool:
    """Return whether a keyword only asks for something that Wannier90 does after the minimisation."""
    return _among(key, ('write_', 'wannier_plot', 'wannier_plot_', 'bands_plot', 'fermi_surface_plot', 'transport'))


def _among(key: str, names: tuple[str, ...]) -> bool:
    return any(key.startswith(name) if name.endswith('_') else key == name for name in names)
