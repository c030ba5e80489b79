"""The picture of a hierarchy."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from jaxmlmc.report._plots import label_levels, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxmlmc.report._diagnosis import Diagnosis


def plot_diagnosis(report: "Diagnosis") -> "Figure":
    figure, panels = new_figure(7)
    by_level = [
        ("|Mean|", "α", report.alpha, report.means, report.fine_means),
        ("Variance", "β", report.beta, report.variances, report.fine_variances),
        ("Cost", "γ", report.gamma, report.costs, None),
        ("Kurtosis", "", None, report.kurtoses, None),
    ]
    for axes, (title, symbol, rate, differences, alone) in zip(panels, by_level, strict=False):
        _draw_sizes(axes, np.arange(len(differences)), differences, "difference")
        if alone is not None:
            _draw_sizes(axes, np.arange(len(alone)), alone, "level by itself")
            axes.legend(fontsize="small")
        axes.set_title(title if rate is None else f"{title}: {symbol} = {rate:.2f}")
        label_levels(axes)
    _draw_forecasts(panels[4], panels[5], report)
    _draw_normality(panels[6], report._errors)
    return figure


def _draw_sizes(axes: "Axes", x: np.ndarray, values: np.ndarray, label: str) -> None:
    sizes = np.abs(values)
    axes.plot(x, np.where(sizes > 0, sizes, np.nan), "o-", label=label)
    if sizes.any():
        axes.set_yscale("log")


def _draw_forecasts(samples: "Axes", costs: "Axes", report: "Diagnosis") -> None:
    spread = np.sqrt(report.fine_variances.max()) or 1.0
    targets = 10 ** np.round(np.log10(spread)) * np.array([1e-2, 3e-3, 1e-3, 3e-4, 1e-4])
    plans, ours, plain = zip(*map(report.forecast, targets), strict=True)
    for target, plan in zip(targets, plans, strict=True):
        _draw_sizes(samples, np.arange(len(plan)), plan, f"ε = {target:.0e}")
    _draw_sizes(costs, targets, targets**2 * np.array(ours), "multilevel")
    _draw_sizes(costs, targets, targets**2 * np.array(plain), "plain Monte Carlo")
    samples.set_title("Samples, forecast")
    label_levels(samples)
    costs.set(title="ε² · cost, forecast", xlabel="RMSE ε", xscale="log")
    samples.legend(fontsize="small")
    costs.legend(fontsize="small")


def _draw_normality(axes: "Axes", errors: np.ndarray) -> None:
    normal = [NormalDist().inv_cdf((k + 0.5) / len(errors)) for k in range(len(errors))]
    axes.axline((0, 0), slope=1, color="0.6")
    axes.plot(normal, np.sort(errors), ".")
    axes.set(
        title="Errors of small estimates", xlabel="normal quantile", ylabel="error / std error"
    )
