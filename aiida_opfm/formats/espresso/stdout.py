"""What every code of Quantum ESPRESSO prints."""

import re

import numpy as np

from ...core.numerics.linalg import Array


def error_message(stdout: str) -> str | None:
    """Return the message with which a Quantum ESPRESSO code stopped."""
    match = re.search(r'%{20,}\s*\n(.*?)%{20,}', stdout, re.S)
    return match and ' '.join(match[1].split())


def final_moments(stdout: str, count: int) -> Array | None:
    """Return the last moments in μ_B that pw.x has integrated around so many atoms: one number for each, or three."""
    vectors = re.findall(r'^ *magnetization :' + r' *(-?\d+\.\d{6})' * 3, stdout, re.M)
    rows = vectors or re.findall(r'^ *atom.*charge.*magn[:=] *(-?\d+\.\d+)', stdout, re.M)
    return np.array(rows[-count:], dtype=float).reshape(count, -1) if len(rows) >= count else None
