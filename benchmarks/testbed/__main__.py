"""The test bed's command line."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import jaxmlmc as ml

from . import ablation, report, runner, verify
from .families import FAMILIES, HELD_OUT, TUNING
from .family import GRADIENTS, VALUES
from .seeds import FIRST_REPORTED_SEED, read_seeds, reported


def _settings(text: str) -> dict[str, Any]:
    return dict(map(_setting, text.split(",")))


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form name=value")
    try:
        return name, json.loads(value)
    except json.JSONDecodeError:
        return name, value


def _names(text: str, known: tuple[str, ...]) -> tuple[str, ...]:
    if text == "all":
        return known
    names = tuple(text.split(","))
    for name in names:
        if name not in known:
            sys.exit(f"{name!r} is not one of: {', '.join(known)}.")
    return names


def _run(args: argparse.Namespace) -> None:
    seeds, known = args.seeds, TUNING
    if args.reported:
        seeds, known = reported(seeds), TUNING + HELD_OUT
    elif seeds.stop > FIRST_REPORTED_SEED:
        sys.exit(f"Seeds from {FIRST_REPORTED_SEED} on are kept for --reported.")
    statistics = _names(args.statistics, VALUES + GRADIENTS)
    families, methods = _names(args.families, known), _names(args.methods, runner.METHODS)
    variants = ({}, *args.beside) if args.beside else (dict(args.set),)
    if args.switch_off:
        if len(methods) > 1 or methods[0] not in ablation.SWITCHED_OFF:
            sys.exit(f"--switch-off takes one of the methods {', '.join(ablation.SWITCHED_OFF)}.")
        variants = ablation.variants(methods[0], _names(args.switch_off, ablation.FIELDS))
    options = runner.Options(args.out, seeds, statistics, variants, args.max_time, args.time_warm)
    print(f"Seeds {seeds.start}:{seeds.stop}, with the library in {Path(ml.__file__).parent}")
    runner.run(families, methods, options, args.workers)


def _records(files: list[Path]) -> list[report.Record]:
    return [json.loads(line) for path in files for line in path.read_text().splitlines()]


def _report(args: argparse.Namespace) -> None:
    print(report.describe(_records(args.files), args.by.split(","), args.worst, args.markdown))


def _check(args: argparse.Namespace) -> None:
    records = _records(args.files)
    if faults := report.faults(records):
        sys.exit(" ".join(faults))
    print(f"The error bars of {len(records)} runs hold.")


def _effects(args: argparse.Namespace) -> None:
    print(ablation.describe(_records(args.files), args.markdown))


def _verify(args: argparse.Namespace) -> None:
    if not verify.verify(_names(args.families, tuple(FAMILIES)), args.seeds):
        sys.exit("Some truths disagree with their checks.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.testbed", description=__doc__)
    commands = parser.add_subparsers(required=True)

    run = commands.add_parser("run", help="run problems, and write a line of JSON for each")
    run.add_argument("--seeds", type=read_seeds, default=range(40), help="as in 0:40")
    run.add_argument("--families", default="all", help="names with commas between them")
    run.add_argument("--methods", default="default", help="all, or names with commas between them")
    run.add_argument("--statistics", default="all", help="only the seeds that draw one of these")
    run.add_argument("--workers", type=int, default=1)
    run.add_argument("--out", type=Path, required=True, help="is replaced")
    run.add_argument(
        "--reported",
        action="store_true",
        help="count the seeds from the commit's hash, and add the held-out families",
    )
    run.add_argument("--set", type=_setting, action="append", default=[], metavar="NAME=VALUE")
    run.add_argument(
        "--beside",
        type=_settings,
        action="append",
        metavar="NAME=VALUE,...",
        help="run each problem as it is, and again with these settings",
    )
    run.add_argument("--switch-off", help="likewise, with each of these fields off in turn, or all")
    run.add_argument("--max-time", type=float, default=runner.MAX_TIME, help="seconds for one run")
    run.add_argument("--time-warm", action="store_true", help="repeat the runs that compiled")
    run.set_defaults(command=_run)

    summary = commands.add_parser("report", help="tables and verdicts")
    summary.add_argument("files", type=Path, nargs="+")
    summary.add_argument(
        "--by", default="family,statistic", help="a table for each field; a+b crosses two"
    )
    summary.add_argument("--worst", type=int, default=0, help="list so many of the worst runs")
    summary.add_argument("--markdown", action="store_true")
    summary.set_defaults(command=_report)

    gate = commands.add_parser("check", help="fail if the error bars of a slice do not hold")
    gate.add_argument("files", type=Path, nargs="+")
    gate.set_defaults(command=_check)

    effects = commands.add_parser("effects", help="compare the runs of --beside or --switch-off")
    effects.add_argument("files", type=Path, nargs="+")
    effects.add_argument("--markdown", action="store_true")
    effects.set_defaults(command=_effects)

    truths = commands.add_parser("verify", help="check the truths against brute force")
    truths.add_argument("--seeds", type=read_seeds, default=range(1))
    truths.add_argument("--families", default="all")
    truths.set_defaults(command=_verify)

    args = parser.parse_args()
    args.command(args)


if __name__ == "__main__":
    main()
