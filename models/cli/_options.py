"""Options and argument types that the commands share."""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from .._text import parse_number, quote

Subparsers: TypeAlias = "argparse._SubParsersAction[Any]"

_PLOT_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")


def add_shared_options(parser: argparse.ArgumentParser, *, checkpoint: bool = True) -> None:
    """Add `--seed`, `--plot`, `--json` and, for commands that sample, `--checkpoint`."""
    group = parser.add_argument_group("run and output")
    group.add_argument(
        "--seed", type=_seed, default=0, metavar="N", help="seed of the random numbers (default 0)"
    )
    group.add_argument(
        "--plot", type=_plot_path, metavar="FILE", help="draw the result in a .png, .svg or .pdf"
    )
    group.add_argument("--json", action="store_true", help="print only JSON on standard output")
    if checkpoint:
        group.add_argument(
            "--checkpoint",
            type=Path,
            metavar="PATH",
            help="save progress here; the same command resumes from it",
        )


def number(
    low: float = -math.inf, high: float = math.inf, *, positive: bool = False
) -> Callable[[str], float]:
    """An argument type for a finite number in [low, high], and above zero if `positive`."""

    def convert(text: str) -> float:
        try:
            value = parse_number(text, decimal_comma=False)
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"{error}; write it like 2.5") from None
        if positive and value <= 0:
            raise argparse.ArgumentTypeError(f"must be above 0, not {value:g}")
        if not low <= value <= high:
            limit = f"at least {low:g}" if value < low else f"at most {high:g}"
            raise argparse.ArgumentTypeError(f"must be {limit}, not {value:g}")
        return value

    return convert


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"{quote(text)} is not a whole number from 0 to 2^32 - 1")
    return int(text)


def _plot_path(text: str) -> Path:
    """Checked before the run, so that a typing error does not cost the plot of a long one."""
    path = Path(text)
    if path.suffix.lower() not in _PLOT_FORMATS:
        raise argparse.ArgumentTypeError(f"{text}: the name must end in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text}: there is no folder {path.parent}; create it")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"{text}: cannot be written; choose another place")
    return path
