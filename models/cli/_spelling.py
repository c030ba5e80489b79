"""How statistics and risk measures are spelt on the command line."""

import argparse
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from .._text import quote

if TYPE_CHECKING:
    import jaxmlmc as ml

SPELLINGS = "mean, std, variance, skewness, kurtosis, median, mean+3std, mean-3std, var90 or cvar90"

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_SPREAD = re.compile(rf"mean([+-]){_NUMBER}?\*?std")
_TAIL = re.compile(rf"(c?var){_NUMBER}(%?)")
_PLAIN = ("mean", "std", "variance", "skewness", "kurtosis", "median", "mean+std+mean*skewness")


@dataclass(frozen=True)
class Spelling:
    """A statistic as the user named it. Parsing it does not import JAX."""

    text: str
    kind: str  # one of _PLAIN, "mean+std", "var" or "cvar"
    number: float = 0.0  # the signed multiple of σ, or the tail's level in (0, 1)

    def statistic(
        self, *, bad_tail: Literal["upper", "lower"] = "upper", of: str | None = None
    ) -> "ml.Statistic":
        """The statistic of output `of`. `var` and `cvar` look at the bad tail."""
        import jaxmlmc as ml

        match self.kind:
            case "mean+std":
                return ml.MeanPlusStd(self.number, of=of)
            case "var":
                return ml.Quantile(self.number if bad_tail == "upper" else 1 - self.number, of=of)
            case "cvar":
                return ml.CVaR(self.number, tail=bad_tail, of=of)
            case "median":
                return ml.Quantile(0.5, of=of)
            case "mean+std+mean*skewness":
                return ml.MeanPlusStd(1.0, of=of) + ml.Mean(of=of) * ml.Skewness(of=of)
        return getattr(ml, self.kind.capitalize())(of=of)


def spelling(text: str) -> Spelling:
    """The argument type of `--risk` and `--statistic`."""
    name = "".join(text.lower().split()).replace("\u2212", "-")
    if name in _PLAIN:
        return Spelling(text, name)
    if match := _SPREAD.fullmatch(name):
        return Spelling(text, "mean+std", float(match[1] + (match[2] or "1")))
    if match := _TAIL.fullmatch(name):
        kind, percent = match[1], float(match[2])
        if not 0 < percent < 100:
            raise argparse.ArgumentTypeError(
                f"{quote(text)}: the level is a percentage between 0 and 100, as in {kind}90"
            )
        if percent < 1 and not match[3]:
            raise argparse.ArgumentTypeError(
                f"{quote(text)}: the level is a percentage; write {kind}{100 * percent:g}, "
                f"or {kind}{percent:g}% if you do mean {percent:g} %"
            )
        return Spelling(text, kind, percent / 100)
    raise argparse.ArgumentTypeError(f"{quote(text)} is unknown; use {SPELLINGS}, with any number")
