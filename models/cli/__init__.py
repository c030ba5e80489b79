"""The `jaxmlmc` command.

Each command is a module with `register(subparsers)`, which adds a parser and sets its default
`run`: a function from the parsed arguments to the exit status. These modules import JAX only
inside functions, so that `--help` answers at once.
"""

from ._main import main

__all__ = ["main"]
