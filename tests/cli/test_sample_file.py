import re

import numpy as np
import pytest

from jaxmlmc_models import _samplefile, read_samples

CLEAN = """\
level,fine,coarse,cost
0,1.5,,1
1,2.25,2.0,3
0,-0.001,,1
1,3.5,3.75,5
0,4.0,,1
"""


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, encoding="utf-8"):
        (tmp_path / "samples.csv").write_bytes(text.encode(encoding))
        return read_samples(tmp_path / "samples.csv")

    return write_and_read


def quoted(text):
    return re.sub(r"[^,\n]+", r'"\g<0>"', text)


SPELLINGS = {
    "clean": lambda text: text,
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",,", ",nan,").replace(",", "   "),
    "padded": lambda text: text.replace(",", " , "),
    "quoted decimal commas": lambda text: quoted(text).replace(".", ","),
    "windows": lambda text: "sep=,\r\n" + text.replace("\n", "\r\n"),
    "classic mac": lambda text: text.replace("\n", "\r"),
    "titles": lambda text: "Größe of level and fine runs\nrun 7, März\n\n" + text,
    "header": lambda text: text.replace("level,fine,coarse,cost", "# Level, FINE ,Coarse,Cost (s)"),
    "units": lambda text: text.replace("cost\n", "cost\n-,m^2,m2,s\n"),
    "empty rows": lambda text: text.replace("\n", "\n\n,,,\n"),
    "fortran": lambda text: text.replace("-0.001", "-1.0D-3").replace("2.25", "0.225d+01"),
    "r": lambda text: text.replace(",,", ",NA,"),
    "more columns": lambda text: re.sub(r"(?m)^(.+)$", r'id,\1,"a,\n2.5"', text).replace(
        ',"a,\n2.5"', ",note", 1
    ),
    "comments": lambda text: text.replace(
        "\n1,3.5", "\n# restarted\nlevel,fine,coarse,cost\n1,3.5"
    ),
    "no last line end": str.strip,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("repeats", [1, 400])
def test_spellings_in_short_and_long_files(read, monkeypatch, spelling, repeats):
    monkeypatch.setattr(_samplefile, "_CHUNK", 2**11)
    header, rows = CLEAN.split("\n", 1)
    samples, costs, first = read(SPELLINGS[spelling](f"{header}\n{rows * repeats}"))
    np.testing.assert_array_equal(samples.fine[0], [1.5, -0.001, 4.0] * repeats)
    np.testing.assert_array_equal(samples.fine[1], [2.25, 3.5] * repeats)
    np.testing.assert_array_equal(samples.coarse[1], [2.0, 3.75] * repeats)
    assert (costs, first, samples.coarse[0]) == ((1, 4), 0, None)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32-be", "cp1252", "cp850"]
)
def test_encodings(read, encoding):
    assert read("Größe\n" + CLEAN, encoding).samples.plan == (3, 2)


def test_costs_are_optional_and_levels_may_start_at_one(read):
    found = read("fine,level,coarse\n1,1\n2,1\n3,2,2.5\n4,2,4.5\n")
    assert (found.samples.plan, found.costs, found.first_level) == ((2, 2), None, 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.25", "2.2.5", "row 3, column 2 (fine): '2.2.5'"),
        ("2.25", "nan", "row 3, column 2 (fine): 'nan'"),
        ("2.25", "", "row 3, column 2 (fine): no value"),
        ("3.75", "1e999", "row 5, column 3 (coarse): '1e999'"),
        ("3.75", "", "row 5, column 3 (coarse): no value"),
        ("3.75,5", "3.75,-5", "row 5, column 4 (cost)"),
        ("\n1,3.5", "\n1.5,3.5", "row 5, column 1 (level)"),
        ("\n1,3.5", "\n#REF!,3.5", "row 5, column 1 (level)"),
        ("2.25", "2,25", "row 3: 5 cells"),
        ("3.75,5", '3.75,"1,024"', "row 5, column 4 (cost): '1,024' is ambiguous"),
        ("\n1,", "\n2,", "level 1 has no rows"),
        ("1,3.5,3.75,5\n", "", "level 1 has one row"),
        (",,1", ",,", "level 0 has no cost"),
        ("coarse", "other", "needs a column 'coarse'"),
        ("coarse", "Fine", "two columns"),
        ("fine", "value", "no header"),
        (CLEAN, "level,fine\n", "no samples"),
        (CLEAN, "level,fine,coarse\n1,2,3\n1,2,3", "level 0 has no rows"),
        (CLEAN, "x" * 100_000, "longer than"),
        (CLEAN, "PK\x03\x04", "workbook"),
    ],
    ids=lambda value: value[:24],
)
def test_faults_are_named(read, old, new, message):
    with pytest.raises(ValueError, match=rf"samples\.csv.*{re.escape(message)}"):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    "row", ["1,x,2,3", "1,inf,2,3", "1,2,,3", "1,2,5,2,3", "-1,2,2,3", "1,1_0,2,3"]
)
def test_a_fault_deep_in_a_long_file_keeps_its_row(read, monkeypatch, row):
    monkeypatch.setattr(_samplefile, "_CHUNK", 2**11)
    rows = CLEAN.split("\n", 1)[1]
    with pytest.raises(ValueError, match=r"row 2007\b"):
        read(f"{CLEAN}{rows * 400}{row}\n{rows * 400}")
