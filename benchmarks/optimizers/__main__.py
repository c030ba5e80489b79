"""The command line of the optimizers' test bed."""

import argparse
import json
import sys
from pathlib import Path

from ..pages import DOCS, replace_table
from ..testbed.seeds import FIRST_REPORTED_SEED, read_seeds, reported
from . import __doc__ as usage
from . import peers, report, runner
from .families import EVERY, PUBLISHED, TUNING


def _run(args):
    seeds, known = args.seeds, TUNING
    if args.reported:
        seeds, known = reported(seeds), EVERY
    elif seeds.stop > FIRST_REPORTED_SEED:
        sys.exit(f"Seeds from {FIRST_REPORTED_SEED} on are kept for --reported.")
    if args.study == "sizes":
        known = EVERY
    families = args.families.split(",") if args.families else list(known)
    if unknown := set(families) - set(known):
        sys.exit(f"There is no family {unknown.pop()!r}. Choose from {', '.join(known)}.")
    print(f"Seeds {seeds.start}:{seeds.stop}")
    runner.run(args.study, families, seeds, args.method, args.out, args.workers)
    if args.study == "sizes":
        sizes = peers.chosen_sizes() | report.best_sizes(report.read([args.out]))
        lines = (f"  {json.dumps(name)}: {json.dumps(own)}" for name, own in sorted(sizes.items()))
        peers.SIZES_FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _report(args):
    records = report.read(args.files)
    report.print_details(records)
    for name, (header, rows) in report.tables(records).items():
        print("", *(" | ".join(row) for row in [header, *rows]), sep="\n")
        if args.publish:
            replace_table("optimizer-test-bed.md", name, header, rows)
    if args.publish:
        report.plot_profiles(records, DOCS / "data-profiles.png")
    if misses := report.misses(records):
        sys.exit(f"Missed: {'; '.join(misses)}.")


def _verify(args):
    """Each published problem's optimum, found numerically, against the published value."""
    wrong = []
    for name, family in PUBLISHED.items():
        problem = family()
        optimum = problem.optimum()
        print(f"{name:24}{optimum.value:14.8g}  {problem.published}  spread {optimum.spread:.3g}")
        expected = optimum.value if problem.published is None else problem.published
        if abs(optimum.value - expected) > 1e-3 * optimum.spread:
            wrong.append(name)
    if wrong:
        sys.exit(f"These differ from the published optimum: {', '.join(wrong)}.")


def main():
    parser = argparse.ArgumentParser(
        description=usage, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="study", required=True)
    for study in runner.STUDIES:
        run = commands.add_parser(study)
        run.add_argument("--seeds", type=read_seeds, required=True, metavar="FIRST:END")
        run.add_argument("--reported", action="store_true", help="count from the commit's hash")
        run.add_argument("--families", help="names, with commas between")
        run.add_argument("--method", choices=runner.METHODS, default="default")
        run.add_argument("--workers", type=int, default=2)
        run.add_argument("--out", type=Path, required=True)
        run.set_defaults(action=_run)
    show = commands.add_parser("report")
    show.add_argument("files", type=Path, nargs="+")
    show.add_argument("--publish", action="store_true", help="write the manual's tables and figure")
    show.set_defaults(action=_report)
    commands.add_parser("verify").set_defaults(action=_verify)
    args = parser.parse_args()
    args.action(args)


if __name__ == "__main__":
    main()
