"""The search as a program, ``aiida-opfm-search``, for a scheduler to run. It reads and writes records in its folder."""

import json
import logging
import sys
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.opfm.search import search
from ..core.opfm.settings import SearchSettings
from .records import Record, pack_search, unpack_overlaps, unpack_projections

ATTRIBUTES, SETTINGS, RESULT = 'attributes.json', 'settings.json', 'result'
#: What the standard output says before the reason for which the input was refused.
REFUSAL = 'Refused:'


def read_record(folder: Path) -> Record:
    """Return the record in a folder of ``.npy`` files with one JSON file."""
    arrays = {path.stem: np.load(path) for path in folder.glob('*.npy')}
    return Record(json.loads((folder / ATTRIBUTES).read_text()), arrays)


def write_record(folder: Path, record: Record) -> None:
    """Write a record to a folder. Its JSON file comes last, and so marks it as complete."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, array in record.arrays.items():
        np.save(folder / name, array)
    (folder / ATTRIBUTES).write_text(json.dumps(record.attributes))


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
