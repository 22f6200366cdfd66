"""What every code of Quantum ESPRESSO prints."""

import re


def code_version(stdout: str) -> str | None:
    """Return the version that a Quantum ESPRESSO code prints as it starts."""
    match = re.search(r'Program \S+ v\.(\S+)', stdout)
    return match and match[1]


def error_message(stdout: str) -> str | None:
    """Return the message with which a Quantum ESPRESSO code stopped."""
    match = re.search(r'%{20,}\s*\n(.*?)%{20,}', stdout, re.S)
    return match and ' '.join(match[1].split())
