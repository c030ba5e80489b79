import jax
import numpy as np
import pytest

from jaxmlmc_models import airfoil
from jaxmlmc_models.airfoil._grid import is_meshable, nodes
from jaxmlmc_models.airfoil._shapes import with_errors

grid = jax.jit(nodes, static_argnums=1)


def open_naca0012(count=61):
    x = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    y = 0.6 * (0.2969 * x**0.5 - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1015 * x**4)
    return np.stack([np.r_[x[::-1], x[1:]], np.r_[y[::-1], -y[1:]]], axis=1)


POINTS = np.asarray(airfoil.naca("2412").coordinates())[::8]
UPPER, LOWER = POINTS[64::-1], POINTS[64:]


def table(points, form="{:.8f} {:.8f}"):
    return "".join(form.format(*point) + "\n" for point in points)


def assert_same(one, other, tolerance):
    np.testing.assert_allclose(one, other, atol=tolerance, rtol=0)


def test_naca_digits_give_camber_its_place_and_thickness():
    section = airfoil.naca("NACA 4415")
    camber = np.asarray(section.upper + section.lower) / 2
    camber -= camber[-1] * section.x
    assert section.thickness == pytest.approx(0.15, abs=5e-4)
    assert camber.max() == pytest.approx(0.04, abs=3e-3)
    assert section.x[camber.argmax()] == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize("name", ["naca23012", "naca12", "naca0000", "naca2012"])
def test_impossible_naca_names_are_refused(name):
    with pytest.raises(ValueError, match=name):
        airfoil.load(name)


def test_parsec_section_has_its_parameters():
    section = airfoil.parsec()
    x = section.x
    for side, y in enumerate(map(np.asarray, section)):
        radius, crest_x, crest_y, curvature, angle = (pair[side] for pair in airfoil.RAE2822)
        crest, slope = np.abs(y).argmax(), np.gradient(y, x)
        assert (x[crest], y[crest]) == pytest.approx((crest_x, crest_y), rel=5e-3)
        assert np.gradient(slope, x)[crest] == pytest.approx(curvature, rel=0.01)
        assert y[1] ** 2 / (2 * x[1]) == pytest.approx(radius, rel=1e-3)
        assert np.degrees(np.arctan(slope[-1])) == pytest.approx(angle, abs=0.01)


def test_a_blunt_naca0012_closes_to_the_usual_closed_one():
    assert_same(airfoil.from_coordinates(open_naca0012()), airfoil.naca("0012"), 1e-5)


def test_the_base_of_a_blunt_edge_may_be_drawn():
    points = open_naca0012()
    drawn = np.concatenate([[[1, 0]], points, [[1, 0]]])
    assert_same(airfoil.from_coordinates(drawn), airfoil.from_coordinates(points), 1e-12)


FILES = {
    "selig": "NACA 2412\n" + table(POINTS),
    "no title": table(POINTS),
    "clockwise": table(POINTS[::-1]),
    "from the nose": table(UPPER) + table(LOWER[-2::-1]),
    "lednicer": f"2412\n 65. 65.\n\n{table(UPPER)}\n{table(LOWER)}",
    "labelled": f"Upper\n{table(UPPER)}Lower\n{table(LOWER)}",
    "prose": f"Wing 2\n12 2019\nx y\n{table(POINTS)}\nTested in 1933.\n3 4\n1.5 m of span\n",
    "millimetres": table(POINTS * 250 + [40, 7]),
    "whole-number edge": table((POINTS - POINTS[0]) * 250 + [300, 20]),
    "csv": "x,y\n" + table(POINTS, "{:.8f},{:.8f}"),
    "decimal commas": table(POINTS, "{:.8f};{:.8f}").replace(".", ","),
    "fortran": table(POINTS, "{:.8E}\t{:.8E}").replace("E", "D"),
    "with z": table(POINTS, "{:.8f} {:.8f} 0"),
    "mses": "blade\n-2 3 -2.5 3.5\n" + table(POINTS),
}


@pytest.mark.parametrize("form", FILES)
def test_every_form_of_file_gives_the_same_section(form, tmp_path):
    path = tmp_path / "section.dat"
    path.write_text(FILES[form], encoding="utf-16", newline="\r\n")
    assert_same(airfoil.load(path), airfoil.naca("2412"), 5e-6)


CROSSED = POINTS * np.stack([np.ones(129), np.clip(7 - 10 * POINTS[:, 0], -1, 1)], axis=1)
BAD_FILES = {
    "crosses itself near x/c = 0.70": table(CROSSED),
    "too few points: 9": table(POINTS[::16]),
    "no coordinates": "only words\n",
    "line 41: '0.5 O.06' is not a point": f"{table(POINTS[:40])}0.5 O.06\n{table(POINTS[41:])}",
    "line 41 has 3 numbers": f"{table(POINTS[:40])}0.5 0.06 1\n{table(POINTS[41:])}",
    "announces 65 . 65 points, but 127": f"65 65\n{table(UPPER)}{table(LOWER[:-3])}",
    "part of it is missing": table(POINTS[:100]),
    "doubles back": table(POINTS[[*range(30), 35, *range(30, 129)]]),
    "x first": table(POINTS[:, ::-1]),
    "Mirror x": table(POINTS * [-1, 1]),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_bad_files_are_refused_with_their_cause(message, tmp_path):
    path = tmp_path / "bad.dat"
    path.write_text(BAD_FILES[message])
    with pytest.raises(ValueError, match=f"bad.dat: .*{message}"):
        airfoil.load(path)


def test_a_saved_section_reads_back(tmp_path):
    section = airfoil.reshape(airfoil.parsec(), np.linspace(-1, 1, 10))
    airfoil.save(section, tmp_path / "new.dat", title="two\nlines")
    assert_same(airfoil.load(tmp_path / "new.dat"), section, 1e-6)


@pytest.mark.parametrize(
    ("name", "thickness"),
    [("ag24", 0.084), ("clarky", 0.117), ("n0012", 0.120), ("rae2822", 0.121), ("sc20714", 0.139)],
)
def test_published_files_load_and_mesh(name, thickness, reference_files):
    section = airfoil.load(reference_files / "airfoils" / f"{name}.dat")
    assert section.thickness == pytest.approx(thickness, abs=1e-3)
    assert is_meshable(section, grid(section, 1))


def test_grids_are_nested_and_lie_on_the_section():
    section = airfoil.parsec()
    coarse, fine = grid(section, 0), grid(section, 1)
    assert_same(fine[:, ::2, ::2], coarse, 1e-11)
    assert_same(coarse[..., 0].T, section.coordinates()[:-1:16], 1e-15)


def test_extreme_designs_keep_their_thickness_and_mesh():
    section = airfoil.parsec()
    assert_same(airfoil.reshape(section, np.zeros(10)), section, 1e-15)
    for design in np.random.default_rng(0).choice([-1.0, 1.0], (20, 10)):
        shape = airfoil.reshape(section, design)
        assert shape.thickness == pytest.approx(float(section.thickness), rel=1e-12)
        assert is_meshable(shape, grid(shape, 1))


@pytest.mark.parametrize("nominal", [airfoil.RAE2822, airfoil.parsec()])
def test_shape_errors_move_what_they_name(nominal):
    before = airfoil.parsec()
    after = with_errors(nominal, np.array([[0.1, 0.0], [0.0, 0.1], [0.05, 0.0]]))
    assert (after.upper[1] / before.upper[1]) ** 2 == pytest.approx(1.1, abs=0.01)
    assert after.upper.max() == pytest.approx(1.05 * 0.063, rel=1e-3)
    assert after.x[after.lower.argmin()] == pytest.approx(1.1 * 0.346, abs=0.005)
