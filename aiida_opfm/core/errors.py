"""The exceptions that this package raises for input it cannot use."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and, where there is one, the cure."""


class SymmetryError(InputError):
    """The operations do not give the states of the whole mesh. A run on all of its points still would."""
