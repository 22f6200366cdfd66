"""The files by which a job and AiiDA exchange records."""

import json
from pathlib import Path

import numpy as np

from ..formats.records import Record

ATTRIBUTES, SETTINGS, RESULT = 'attributes.json', 'settings.json', 'result'
#: The link to the folder of pw.x.
SAVE = 'aiida.save'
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
