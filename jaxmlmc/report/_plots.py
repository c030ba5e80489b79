"""The picture of a result."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxmlmc.report._result import Result

_MOST_CURVES = 8


def new_figure(panels: int) -> tuple["Figure", list["Axes"]]:
    """A pyplot figure, so that `plt.show()` and notebooks display it, with three panels a row."""
    from matplotlib import pyplot

    columns = min(panels, 3) if panels != 4 else 2
    rows = -(-panels // columns)
    size = (4 * columns, 3.1 * rows)
    figure, grid = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for unused in grid.flat[panels:]:
        unused.remove()
    return figure, list(grid.flat[:panels])


def label_levels(axes: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    axes.set_xlabel("level")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def plot_result(result: "Result") -> "Figure":
    figure, panels = new_figure(len(result._names) + 2)
    interval = result.interval()
    for axes, name in zip(panels, result._names, strict=False):
        value = result._flat(result.value, name)
        low, high = (
            result._flat({name: end} if name is not None else end, name)
            for end in result._of(interval, name)
        )
        points = result._of(result.points, name)
        if value.size == 1 and not np.iscomplexobj(value):
            _draw_build_up(axes, result, name, value[0], (low[0], high[0]))
        else:
            _draw_band(axes, points, value, low, high, f"{result._confidence:.0%} band")
        axes.set_title(result._label(name), parse_math=False, fontsize="medium", wrap=True)
    _draw_variances(panels[-2], result)
    if "index_set" in result._details:
        from jaxmlmc.report._index_plot import draw_index_set

        draw_index_set(panels[-1], result._details)
    else:
        panels[-1].bar(range(len(result.plan)), result.plan, log=True)
        panels[-1].set_title("Samples", fontsize="medium")
        label_levels(panels[-1])
    return figure


def _depths(result: "Result") -> np.ndarray:
    return np.array([np.max(row.level) for row in result.levels])


def _draw_build_up(
    axes: "Axes", result: "Result", name: Any, value: float, interval: tuple[float, float]
) -> None:
    """The value as the levels' corrections are added, and the final interval."""
    depths = _depths(result)
    means = np.array([result._flat(row.mean, name)[0] for row in result.levels])
    shown = np.unique(depths)
    axes.plot(
        shown, [means[depths <= depth].sum() for depth in shown], "o-", label="up to the level"
    )
    if np.isfinite(interval).all():
        axes.axhspan(*interval, alpha=0.2, color="C1", label=f"{result._confidence:.0%} interval")
    axes.axhline(value, color="C1")
    axes.legend(fontsize="small")
    label_levels(axes)


def _draw_band(
    axes: "Axes", points: Any, value: np.ndarray, low: np.ndarray, high: np.ndarray, label: str
) -> None:
    has_points = np.size(points) > 1 and value.size <= _MOST_CURVES * np.size(points)
    x = points if has_points else np.arange(value.size)
    order = np.argsort(x)
    parts = {"real": np.real, "imaginary": np.imag} if np.iscomplexobj(value) else {"": np.real}
    for title, part in parts.items():
        curves = (part(each).reshape(-1, len(x))[:, order] for each in (value, low, high))
        for middle, bottom, top in zip(*curves, strict=True):
            (line,) = axes.plot(x[order], middle, ".-" if len(x) < 60 else "-", label=title)
            axes.fill_between(x[order], bottom, top, color=line.get_color(), alpha=0.3, label=label)
            label = ""
    axes.set_xlabel("point" if has_points else "entry")
    axes.legend(fontsize="small")


def _draw_variances(axes: "Axes", result: "Result") -> None:
    lines = []
    for name in result._names:
        entry = result._hardest(name)
        variances = np.array([result._flat(row.variance, name)[entry] for row in result.levels])
        lines += axes.plot(_depths(result), np.where(variances > 0, variances, np.nan), "o")
        if variances.any():
            axes.set_yscale("log")
    if len(lines) > 1:
        labels = [result._label(name) for name in result._names]
        for text in axes.legend(lines, labels, fontsize="small").get_texts():
            text.set_parse_math(False)
    axes.set_title("Variance of one sample", fontsize="medium")
    label_levels(axes)
