"""The settings of Sphinx. `make docs` builds the manual, with no network and no AiiDA profile."""

import importlib
import logging
import warnings

from aiida.common.warnings import AiidaDeprecationWarning
from aiida.manage import get_config
from sphinx.util.logging import getLogger

import aiida_opfm

project = 'aiida-opfm'
author = 'The aiida-opfm developers'
release = aiida_opfm.__version__

extensions = ['myst_parser', 'sphinx.ext.autodoc', 'sphinx_click']
myst_heading_anchors = 3  # The anchors that a code host gives, so that one link serves both.
smartquotes = False  # They would turn the -- of an option into a dash.
default_role = 'code'  # Docstrings put names in single backticks.

autodoc_default_options = {'members': True, 'exclude-members': 'AttributesModel, ReadModel, WriteModel, fields'}
autodoc_inherit_docstrings = False
autodoc_member_order = 'bysource'
autodoc_typehints = 'none'  # The docstrings give the shapes and units, which say more than `ndarray`.
autoclass_content = 'both'
toc_object_entries_show_parents = 'hide'
maximum_signature_line_length = 100

html_theme = 'furo'
html_title = f'{project} {release}'
html_show_copyright = False
html_copy_source = False

# autodoc touches every attribute of AiiDA's base classes, the deprecated ones too.
get_config(create=True)  # The first call switches those warnings on, so it must come before the filter.
warnings.filterwarnings('ignore', category=AiidaDeprecationWarning)
logging.getLogger('alembic.runtime.plugins').disabled = True


def skip_steps(app, what, name, member, skip, options):
    """Leave out the methods of a process that only AiiDA's engine calls. Those for users start with ``get_``."""
    owner = getattr(member, '__qualname__', '').rpartition('.')[0]
    return skip or (owner.endswith(('WorkChain', 'Calculation')) and not name.startswith('get_'))


def check_reference(app, env):
    """Warn of a public name that the reference lacks. autodoc passes over one with no docstring."""
    domain = env.get_domain('py')
    for package in domain.modules:
        for name in importlib.import_module(package).__all__:
            if f'{package}.{name}' not in domain.objects:
                getLogger(__name__).warning(f'reference.md lacks {package}.{name}')


def setup(app):
    app.connect('autodoc-skip-member', skip_steps)
    app.connect('env-check-consistency', check_reference)
