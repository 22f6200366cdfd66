"""The manual's reference, which Sphinx fills from each package's ``__all__``."""

import re

from tests.release.interface import PACKAGES
from tests.support import ROOT


def test_the_reference_lists_exactly_the_public_packages():
    text = (ROOT / 'docs' / 'reference.md').read_text(encoding='utf-8')
    assert sorted(re.findall(r'automodule:: aiida_opfm\.(\S+)', text)) == sorted(PACKAGES)
