"""A picture of a set of multi-indices, coloured by the work that each was given."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_index_set(axes: "Axes", details: dict[str, Any]) -> None:
    """Bars for one axis, and squares for two. Further axes become slices, side by side."""
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import MaxNLocator

    found = details["index_set"]
    indices, work = np.array(found["indices"]), np.array(found["work"])
    axes.set_title("Index set")
    if indices.shape[1] == 1:
        axes.bar(indices[:, 0], work, log=True)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="level", ylabel=found["unit"])
        return
    # Axes beyond the third are summed over.
    places, slots = np.unique(np.pad(indices, ((0, 0), (0, 1)))[:, :3], axis=0, return_inverse=True)
    totals = np.bincount(slots.ravel(), work)
    widths = np.array(
        [places[places[:, 2] == k, 0].max() + 2 for k in range(places[:, 2].max() + 1)]
    )
    starts = np.cumsum(widths) - widths
    image = np.full((places[:, 1].max() + 1, widths.sum() - 1), np.nan)
    image[places[:, 1], starts[places[:, 2]] + places[:, 0]] = totals
    edges = (np.arange(size + 1) - 0.5 for size in image.shape[::-1])
    mesh = axes.pcolormesh(*edges, image, norm=LogNorm(), edgecolors="white", linewidth=0.5)
    axes.figure.colorbar(mesh, ax=axes, label=found["unit"])
    ticks = [
        (start + k, k)
        for start, width in zip(starts, widths, strict=True)
        for k in range(width - 1)
    ]
    ticks = [tick for tick in ticks if len(ticks) <= 24 or tick[1] % 2 == 0]
    axes.set_xticks([place for place, _ in ticks], [str(k) for _, k in ticks], fontsize="small")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="place on axis 0", ylabel="place on axis 1")
    axes.grid(False)
    if indices.shape[1] > 2:
        above = axes.secondary_xaxis("top")
        above.set_xticks(starts + widths / 2 - 1, [str(k) for k in range(len(widths))])
        above.set_xlabel("place on axis 2")
