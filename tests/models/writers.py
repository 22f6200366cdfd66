"""Files of models, written without the package's own writers."""

import numpy as np

from tests.support import ROOT

#: Small sets of Wannier90 files, each named for a way to get it wrong.
SETS = ROOT / 'tests' / 'data' / 'wannier90'


def write_hr(path, cells, hoppings):
    lines = ['a model', str(len(hoppings[0])), str(len(cells)), ' '.join('1' * len(cells))]
    for cell, matrix in zip(cells, hoppings, strict=True):
        for (column, row), value in np.ndenumerate(np.transpose(matrix)):
            lines.append('{} {} {} {} {} {:.12f} {:.12f}'.format(*cell, row + 1, column + 1, value.real, value.imag))
    path.write_text('\n'.join(lines) + '\n')
