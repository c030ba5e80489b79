import dataclasses
import re

import numpy as np
import pytest

from jaxmlmc_models import windfarm

FARM = """\
name: Høvsøre
solver: {type: turbine_grid, turbine_grid_points: 3}
farm:
  layout_x: [0.0, 630.0, 1260.0]
  layout_y: [0.0, 0.0, 0.0]
  turbine_type: [nrel_5MW]
flow_field:
  air_density: 1.225
  reference_wind_height: -1
  turbulence_intensities: [0.06]
  wind_directions: [270.0]
  wind_speeds: [8.0]
  wind_shear: 0.12
  wind_veer: 0.0
wake:
  model_strings:
    velocity_model: gauss
    deflection_model: gauss
    turbulence_model: crespo_hernandez
    combination_model: sosfs
  enable_secondary_steering: true
  enable_yaw_added_recovery: true
  enable_transverse_velocities: true
  enable_active_wake_mixing: false
  wake_velocity_parameters: {gauss: {ka: 0.38, kb: 0.004}, jensen: {we: 0.06}}
  wake_deflection_parameters: {gauss: , jimenez: {kd: 0.04, ad: -3.0}}
  wake_turbulence_parameters: {crespo_hernandez: {constant: 0.5}}
"""
TURBINE = """\
{turbine_type: small, hub_height: 70, rotor_diameter: 80, TSR: 7.5, power_thrust_table: {
  ref_air_density: 1.2, ref_tilt: 5, cosine_loss_exponent_yaw: 2, cosine_loss_exponent_tilt: 2,
  wind_speed: [3, 12, 25], power: [0, 2000, 2000], thrust_coefficient: [0.9, 0.7, 0.1]}}
"""
EXPECTED = dataclasses.replace(windfarm.grid(rows=1), name="Høvsøre")


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "farm.yaml").write_bytes(text.encode(encoding))
        return windfarm.load(tmp_path / "farm.yaml")

    return write_and_load


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, line_end):
    assert load(FARM.replace("\n", line_end), encoding) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.004", "4.0D-3"),
        ("0.004", "4e-3"),
        ("1.225", "1,225"),
        ("0.12", "0,12"),
        ("[8.0]", "8"),
        ("[270.0]", "[0270]"),
        ("  ", "\t"),
        ("wind_shear", "Wind Shear "),
        ("gauss\n", "GAUSS\n"),
        ("nrel_5MW", "NREL_5mw"),
        ("\n", "\n\n"),
        ("name:", "# A title\n---\nname:"),
        ("{ka: 0.38, kb: 0.004}", "{<<: {ka: 0.1, kb: 0.004}, ka: 0.38}"),
    ],
)
def test_other_spellings(load, old, new):
    assert load(FARM.replace(old, new)) == EXPECTED


def test_turbines_inline_included_and_from_a_library(load, tmp_path):
    (tmp_path / "types").mkdir()
    (tmp_path / "types" / "small.yaml").write_text(TURBINE, "utf-16")
    inline = load(FARM.replace("[nrel_5MW]", f"[{TURBINE}  ]"))
    assert inline.turbines[2].powers == (0, 2e6, 2e6)
    assert inline.reference_height == 70
    assert load(FARM.replace("[nrel_5MW]", "\n  - !include types/small.yaml")) == inline
    assert load(FARM.replace("[nrel_5MW]", "[small]\n  turbine_library_path: types")) == inline


def test_mixed_types_veer_and_density_equal_floris_4_7(load):
    text = FARM.replace("[nrel_5MW]", f"[iea_15MW, {TURBINE}  , iea_22MW]")
    text = text.replace("height: -1", "height: 110").replace("veer: 0.0", "veer: 8")
    text = text.replace("1.225", "1.1").replace("points: 3", "points: 2")
    powers = load(text).turbine_powers([20.0, -10.0, 5.0], 9.0, 273.0, 0.08)
    np.testing.assert_allclose(powers, [7974618.869, 717310.516, 9153874.438], rtol=1e-8)


def test_jensen_and_jimenez_equal_floris_4_7(load):
    text = FARM.replace("velocity_model: gauss", "velocity_model: jensen").replace("true", "false")
    text = text.replace("deflection_model: gauss", "deflection_model: jimenez").replace(
        "sosfs", "fls"
    )
    powers = load(text).turbine_powers([20.0, -10.0, 5.0], 9.0, 273.0, 0.08)
    np.testing.assert_allclose(powers, [2240118.51, 1682311.371, 1122796.808], rtol=1e-8)


def test_the_named_turbines_are_those_of_floris(load, reference_files):
    for file in (reference_files / "wind" / "turbines").glob("*.yaml"):
        (named,) = set(windfarm.grid(turbine=file.stem).turbines)
        (read,) = set(load(FARM.replace("[nrel_5MW]", f"[!include '{file}']")).turbines)
        for field in dataclasses.fields(named)[1:]:
            np.testing.assert_allclose(getattr(named, field.name), getattr(read, field.name), 1e-11)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "velocity_model: gauss",
            "velocity_model: cc",
            "line 17: wake.model_strings.velocity_model is 'cc'",
        ),
        ("mixing: false", "mixing: true", "enable_active_wake_mixing is not supported"),
        (
            "  wind_veer",
            "  heterogeneous_inflow_config: {x: [1]}\n  wind_veer",
            "heterogeneous_inflow",
        ),
        ("turbine_grid,", "turbine_cubature_grid,", "turbine_cubature_grid"),
        ("points: 3", "points: 4", "Use 1, 2 or 3"),
        ("[nrel_5MW]", f"[{TURBINE[:-2]}, operation_model: awc}}]", "operation_model is 'awc'"),
        (
            "[nrel_5MW]",
            f"[{TURBINE[:-2]}, correct_cp_ct_for_tilt: true}}]",
            "correct_cp_ct_for_tilt",
        ),
        ("[nrel_5MW]", f"[{TURBINE.replace('[0, 2000,', '[')}]", "power has 1 entries"),
        ("nrel_5MW", "v90", "'v90', which is unknown"),
        ("[nrel_5MW]", "[nrel_5MW, iea_10MW]", "Give one for all turbines, or 3"),
        ("[nrel_5MW]", "[nrel_5MW, iea_10MW, iea_10MW]", "hub heights differ"),
        ("[nrel_5MW]", "[!include absent.yaml]", "absent.yaml, which is not a file"),
        ("[nrel_5MW]", "[!include farm.yaml]", "has no setting 'power_thrust_table'"),
        ("[nrel_5MW]", "!!python/object/apply:os.getcwd []", "Only !include"),
        ("wind_shear", "wind_sheer", "Did you mean wind_shear?"),
        ("  wind_veer: 0.0\n", "", "flow_field has no setting 'wind_veer'"),
        ("  wind_veer", "  wind_shear: 0.2\n  wind_veer", "given twice"),
        ("630.0,", "6e0.0,", "line 4: farm.layout_x[1] must be a number"),
        ("630.0,", ".nan,", "not a finite number"),
        ("630.0,", "0.0,", "on the same spot"),
        ("630.0,", "", "layout_y has 3 entries, but layout_x has 2"),
        ("[0.0, 630.0, 1260.0]", "[0,5, 630,5, 1260,5]", "holds 0,5"),
        ("1260.0", "'1,260'", "ambiguous"),
        ("[8.0]", "[8,5]", "2 wind_speeds"),
        ("[0.06]", "[6]", "at most 1"),
        ("1260.0]", "1260.0", "line 4 to 5: not valid YAML"),
        ("Høvsøre", "[" * 100, "nested more than"),
        ("Høvsøre", "a" * 2**22, "larger than the limit"),
        ("name:", "floris_version: v3.4\nname:", "Convert"),
        (FARM, "", "is empty"),
        (FARM, "level,fine\n0,1", "must hold settings"),
    ],
    ids=lambda value: value[:24],
)
def test_faults_are_named(load, old, new, message):
    with pytest.raises(ValueError, match=rf"farm\.yaml.*{re.escape(message)}"):
        load(FARM.replace(old, new))


def test_files_that_include_each_other_are_refused(load):
    with pytest.raises(ValueError, match="circle"):
        load("!include farm.yaml")


def test_a_file_without_conditions_needs_them_given(load):
    farm = load(re.sub(r"\[(0.06|270.0|8.0)\]", "[]", FARM))
    with pytest.raises(ValueError, match="Give the wind speed"):
        windfarm.model(farm)


@pytest.mark.parametrize(
    ("name", "setting"),
    [("cc", "'cc'"), ("emgauss", "empirical_gauss"), ("gch_heterogeneous_inflow", "heterogeneous")],
)
def test_floris_examples_with_other_physics_are_refused(reference_files, name, setting):
    with pytest.raises(ValueError, match=setting):
        windfarm.load(reference_files / "wind" / "other_models" / f"{name}.yaml")
