"""What every code of Quantum ESPRESSO prints."""

import re


def error_message(stdout: str) -> str | None:
    """Return the message with which a Quantum ESPRESSO code stopped."""
    match = re.search(r'%{20,}\s*\n(.*?)%{20,}', stdout, re.S)
    return match and ' '.join(match[1].split())
