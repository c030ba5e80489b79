"""From a list of points around a section to its two surfaces at given chord positions."""

from __future__ import annotations

import numpy as np

MIN_POINTS = 12
MAX_GAP = 0.1  # in chords; a wider opening is a missing part, not a blunt trailing edge


def resample(points: np.ndarray, stations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Heights of the upper and lower surface at `stations`, for unit chord and a closed edge."""
    from scipy.interpolate import CubicSpline

    points = _ordered(points)
    # Centripetal knots follow a sparsely sampled nose better than arc length does.
    knots = np.concatenate([[0.0], np.cumsum(np.hypot(*np.diff(points, axis=0).T) ** 0.5)])
    curve = CubicSpline(knots, points)
    turns = CubicSpline(knots, points[:, 0]).derivative().roots(extrapolate=False)
    nose = min(turns[np.isfinite(turns)], key=lambda knot: curve(knot)[0])
    origin = curve(nose)
    chord = (points[0, 0] + points[-1, 0]) / 2 - origin[0]

    surfaces = []
    for end in (knots[0], knots[-1]):
        x, y = ((curve(np.linspace(nose, end, 4001)) - origin) / chord).T
        if np.any(np.diff(x) <= 0):
            raise ValueError(
                f"the outline doubles back near x/c = {x[np.argmax(np.diff(x) <= 0)]:.3f}. List "
                "the points of one section in order, from the trailing edge round the nose and "
                "back, and look there for a mistyped one."
            )
        # The height is smooth in √x, also at the nose.
        surfaces.append(CubicSpline(np.sqrt(x / x[-1]), y)(np.sqrt(stations)))
    lower, upper = sorted(surfaces, key=np.sum)
    return _closed(upper, lower, stations)


def _ordered(points: np.ndarray) -> np.ndarray:
    """The distinct points, scaled to about unit chord, from trailing edge to trailing edge."""
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise ValueError("the coordinates must be finite numbers, as rows of x and y.")
    if len(points):
        points = (points - points.min(axis=0)) / (np.ptp(points[:, 0]) or 1.0)
        points = points[np.concatenate([[True], np.hypot(*np.diff(points, axis=0).T) > 1e-9])]
    if len(points) < MIN_POINTS:
        raise ValueError(
            f"too few points: {len(points)} distinct ones, where a section needs at least "
            f"{MIN_POINTS}. Give both surfaces, with 30 or more points each if you can."
        )
    if np.ptp(points[:, 1]) > 1:
        raise ValueError("the outline is taller than it is long. Put x first and y second.")
    if max(points[0, 0], points[-1, 0]) < 0.05:  # it starts at the nose
        tail = int(np.argmax(points[:, 0]))
        blunt = points[(tail + 1) % len(points), 0] > 1 - 1e-9
        joined = np.array_equal(points[0], points[-1])
        points = np.concatenate([points[tail + blunt :], points[int(joined) : tail + 1]])
    points = _without_base(_without_base(points)[::-1])[::-1]
    if min(points[0, 0], points[-1, 0]) < 0.97:
        raise ValueError(
            "the outline does not start and end at the trailing edge, so part of it is missing or "
            "out of order. Give both surfaces in full, in Selig or Lednicer order."
        )
    return points


def _without_base(points: np.ndarray) -> np.ndarray:
    """Drop leading points that only draw the base of a blunt trailing edge."""
    run, rise = np.abs(np.diff(points, axis=0).T)
    return points[int(np.argmax(rise < 3 * run)) :]


def _closed(
    upper: np.ndarray, lower: np.ndarray, stations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    camber, thickness = (upper + lower) / 2, upper - lower
    gap, inner = thickness[-1], stations[1:-1]
    if thickness.max() < 1e-4:
        raise ValueError("the section has no thickness. Give an upper and a lower surface.")
    # Rounding in a file can make a cusp overlap a little; that is not a crossing.
    slack = np.where(stations > 0.97, 1e-4, 0.0)
    if np.any((thickness <= -slack)[1:]):
        raise ValueError(
            f"the section crosses itself near x/c = "
            f"{stations[1:][np.argmax((thickness <= -slack)[1:])]:.3f}. Correct the points there, "
            "so that the upper surface stays above the lower."
        )
    if gap > MAX_GAP:
        raise ValueError(
            f"the trailing edge is open by {gap:.0%} of the chord, and at most {MAX_GAP:.0%} can "
            "be closed. Check that no points are missing."
        )
    for power in (4, 8, 16, 32):  # a thin rear has to be closed over a shorter stretch
        closed = thickness - gap * stations**power
        if np.all(closed[1:-1] > 0):
            break
    closed[1:-1] = np.maximum(closed[1:-1], 1e-3 * inner * (1 - inner))
    closed[0] = camber[0] = 0.0
    front, rear = np.interp([0.02, 0.98], stations, closed)
    if rear > 2 * front:
        raise ValueError("the section's round end is at the rear. Mirror x: the nose comes first.")
    return camber + closed / 2, camber - closed / 2
