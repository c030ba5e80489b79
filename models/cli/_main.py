"""Parsing, set-up and error reporting that all commands share."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import NoReturn

from . import _airfoil, _analyse, _yaw
from ._output import BAD_INPUT, INTERRUPTED, tell

COMMANDS: tuple[ModuleType, ...] = (_yaw, _airfoil, _analyse)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        tell(f"{message.rstrip('.')}. See '{self.prog} --help'.", kind="error")
        sys.exit(BAD_INPUT)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on `argv` (by default the process's own) and return the exit status."""
    parser = _Parser(prog="jaxmlmc", description="Estimation and optimization under uncertainty.")
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for command in COMMANDS:
        command.register(subparsers)
    args = parser.parse_args(argv)
    if args.version:
        from importlib.metadata import version

        print(f"jaxmlmc {version('jaxmlmc')}")
        return 0
    if not hasattr(args, "run"):
        parser.error("name a command: " + ", ".join(subparsers.choices))

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a legacy console cannot show σ or ±
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(str(message), kind="warning")
            _configure_jax()
            return int(args.run(args) or 0)
    except KeyboardInterrupt:
        tell("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has left. Keep the interpreter's last flush quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError) as error:
        if os.environ.get("JAXMLMC_DEBUG"):
            raise
        tell(str(error), kind="error")
        return BAD_INPUT


def _configure_jax() -> None:
    """Switch on float64, and keep compiled programs between runs."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # A full disk or a damaged entry only costs a compilation.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation")


def _cache_folder() -> Path | None:
    """The folder for compiled programs, or None if there is none that can be written."""
    chosen = os.environ.get("JAXMLMC_CACHE")
    if chosen == "":
        return None
    try:
        folder = Path(chosen) if chosen else _user_cache() / "jaxmlmc"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        return None
    return folder if os.access(folder, os.W_OK | os.X_OK) else None


def _user_cache() -> Path:
    if chosen := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
