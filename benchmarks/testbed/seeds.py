"""The rule for seeds that both test beds keep: nothing is reported on those that were tuned on."""

import subprocess
from pathlib import Path

FIRST_REPORTED_SEED = 1000


def read_seeds(text):
    """From FIRST:END, or from one seed."""
    first, _, last = text.partition(":")
    return range(int(first), int(last) if last else int(first) + 1)


def reported(seeds):
    """The same number of seeds, counted from the hash of the present commit."""
    command = ["git", "-C", str(Path(__file__).parent), "rev-parse", "HEAD"]
    commit = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    first = FIRST_REPORTED_SEED + int(commit[:7], 16)
    return range(first + seeds.start, first + seeds.stop)
