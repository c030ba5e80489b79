"""What the commands print and save."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAD_INPUT = 2
INTERRUPTED = 130


def tell(message: str, *, kind: str = "") -> None:
    """Print one line on standard error, such as "jaxmlmc: error: ..."."""
    prefix = f"jaxmlmc: {kind}: " if kind else "jaxmlmc: "
    print(prefix + printable(message), file=sys.stderr)


def printable(text: str) -> str:
    """`text` on one line, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


def print_json(data: Mapping[str, Any]) -> None:
    """Print strict JSON. Arrays become lists, and what is not finite becomes null."""
    print(json.dumps(_plain(data), allow_nan=False))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print right-aligned columns. Cells are plain text, never markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD)
    for header in headers:
        table.add_column(Text(header), justify="right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console().print(table)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float | None], None]]:
    """A function of the stage and the share of it that is done, which a terminal shows as a bar."""
    from rich import console, progress

    screen = console.Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns,
        console=screen,
        transient=True,
        redirect_stdout=False,
        disable=not screen.is_terminal,
    ) as bar:

        def show(stage: str, done: float | None) -> None:
            if not bar.tasks or bar.tasks[0].description != stage:
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(stage, total=None if done is None else 1)
            bar.update(bar.task_ids[0], completed=done)

        yield show


def save_plot(figure: "Figure", path: Path) -> None:
    """Save a figure. Print the result first, so that a full disk costs only the plot."""
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise OSError(f"{path}: {error.strerror}. Choose another place for --plot.") from None


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
