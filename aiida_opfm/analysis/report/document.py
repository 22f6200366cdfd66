"""From the content of a page to its file."""

import base64
import hashlib
import re
import tempfile
from collections.abc import Mapping
from datetime import date
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from aiida import orm

from ... import __version__
from ...core.errors import InputError
from ..plots.gaps import PHASE_COLOURS
from ..queries import owning_run
from .group import group_page
from .run import run_page


def write_report(source: orm.Node | orm.Group, path: str | Path | None = None) -> Path:
    """Write the report of a run or of a group of runs as one HTML file, and return its path. Nothing is stored.

    :param source: a run, one of its steps or results, or a group.
    :param path: by default ``opfm-PK-report.html`` or ``opfm-LABEL-report.html``. A file that is there is replaced.
    """
    if isinstance(source, orm.Group):
        path = _writable(path, re.sub(r'[^A-Za-z0-9_.+-]+', '-', source.label)[:100].strip('-') or 'group')
        text = _render('group.html', group_page(source), _read('group.js'))
    else:
        run = owning_run(source)
        path = _writable(path, str(run.pk))
        page = run_page(run)
        library = ''.join(section.script for section in page['sections'])
        text = _render('run.html', page, library and library + _read('viewer.js'))
    try:
        path.write_text(text, encoding='utf-8', errors='replace')
    except OSError as error:
        raise _cannot_write(path, error) from error
    return path


def _writable(given: str | Path | None, name: str) -> Path:
    """Return the path of the file, after making its folder and seeing, before the long work, that it takes one."""
    path = Path(f'opfm-{name}-report.html' if given is None else given)
    try:
        if path.exists():
            path.open('a').close()
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise _cannot_write(path, error) from error
    return path


def _cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(f'cannot write to {path}: {error.strerror or error}. Give another file, as in --out report.html')


def _render(template: str, content: Mapping[str, Any], script: str = '') -> str:
    """Return a page. Its policy lets the browser use our own style and script, and fetch nothing."""
    colours = (f'[data-phase="{phase}"] {{ --phase: {colour}; }}\n' for phase, colour in PHASE_COLOURS.items())
    style = _read('report.css') + ''.join(colours)
    policy = ["default-src 'none'", "base-uri 'none'", "form-action 'none'", 'img-src data:']
    policy += [f'{kind}-src {_digest(text)}' for kind, text in (('style', style), ('script', script)) if text]
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_read),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(
        content, style=style, script=script, policy='; '.join(policy), version=__version__, today=date.today()
    )


def _read(name: str) -> str:
    return (resources.files(__package__) / 'templates' / name).read_text(encoding='utf-8')


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
