"""Putting a benchmark's table into its page of the manual."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def replace_table(page, name, header, rows):
    """Replace what stands between <!-- name --> and <!-- end -->."""
    lines = [f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]]
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    path = DOCS / page
    text, count = pattern.subn(
        lambda m: m[1] + "\n".join(lines) + "\n" + m[2], path.read_text("utf-8")
    )
    if count != 1:
        raise SystemExit(f"{page} has no place marked for the table {name!r}.")
    path.write_text(text, "utf-8")
