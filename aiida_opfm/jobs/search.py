"""The search as a program, ``aiida-opfm-search``, for a scheduler to run. It reads and writes records in its folder."""

import json
import logging
import sys
from pathlib import Path

from ..core.errors import InputError
from ..core.opfm.search import search
from ..core.opfm.settings import SearchSettings
from ..formats.records import pack_search, unpack_overlaps, unpack_projections
from .folder import REFUSAL, RESULT, SETTINGS, read_record, write_record


def main() -> None:
    """Run the search on the folders ``overlaps`` and ``projections``, and write the folder ``result``."""
    if len(sys.argv) > 1 or not Path(SETTINGS).is_file():
        sys.exit('aiida-opfm-search is run by AiiDA, as the code of the `opfm.search` calculation. Use aiida-opfm.')
    logging.basicConfig(level=logging.INFO, format='%(message)s', stream=sys.stdout)
    try:
        overlaps = unpack_overlaps(read_record(Path('overlaps')))
        projections = unpack_projections(read_record(Path('projections')))
        settings = SearchSettings.from_dict(json.loads(Path(SETTINGS).read_text()))
        result = pack_search(search(overlaps, projections, settings))
    except InputError as error:
        print(REFUSAL, error)
        sys.exit(2)
    write_record(Path(RESULT), result)
