"""Tables, load profiles and YAML, as people save them."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from helpers import rows
from hypothesis import given
from hypothesis import strategies as st

import fbsde_lightning as fl
from fbsde_lightning.files.config import dump_config, parse_yaml, read_config
from fbsde_lightning.files.table import read_table, write_table

VALUES = [round(0.2 + 0.01 * index, 3) for index in range(48)]


def saved(content, encoding="utf-8"):
    Path("file").write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return Path("file")


def load_of(text, **options):
    return fl.SmartGrid(profile=saved(text), **options).load


def day(time=lambda minute: f"{minute // 60:02d}:{minute % 60:02d}"):
    return [f"{time(30 * index)},{value}" for index, value in enumerate(VALUES)]


@given(
    values=st.lists(st.tuples(st.floats(0, 0.99), st.floats(-1e9, 1e9)), min_size=1, max_size=6),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|."]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Prix d'été, 2024"], ["# note", ""], ["Export", "2024"]]),
    quote=st.sampled_from(["", '"']),
)
def test_a_table_reads_the_same_however_it_was_saved(values, encoding, marks, newline, title, quote):
    values = [(0.5, 0.25), *values]
    cells = [[" T ", "X"], *([repr(number).replace(".", marks[1]) for number in pair] for pair in values), ["", ""]]
    lines = [marks[0].join(f"{quote}{cell}{quote}" for cell in row) for row in cells]
    table = read_table(saved(newline.join([*title, *lines]), encoding))
    assert table.names == ["t", "x"]
    assert list(zip(table.numbers(0), table.numbers(1), strict=True)) == values


@given(st.binary(max_size=60) | st.text('0123456789,;.:"#\t\n -ex[]{}&*', max_size=60).map(str.encode))
def test_any_bytes_are_read_or_refused_with_a_message(content):
    path = saved(content)
    for reader, kind in ((lambda: read_table(path).numbers(0), list), (lambda: read_config(path), dict)):
        with contextlib.suppress(fl.InputError):
            assert isinstance(reader(), kind)
    with pytest.raises(fl.InputError, match="file"):
        fl.SmartGrid(profile=path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t;x\n0;1,234\n", "line 2: '1,234' may hold a decimal mark or a thousands mark"),
        ("t,x\n0,1\n0,5,1,5\n0,1\n", "line 3: 4 cells"),
        ("t,x\n0,1\n\n0.5,\n", "line 4: a value is missing"),
        ("t,x\n0,nan\n", "line 2: 'nan' is not a number"),
        ("t,x\n0,1\n#DIV/0!,#REF!\n", "line 3: '#REF!' is not a number"),
        ("t,x\n", "no rows of numbers"),
    ],
)
def test_a_fault_in_a_table_is_named(text, message):
    with pytest.raises(fl.InputError, match=message):
        read_table(saved(text)).numbers(1)


def test_text_stays_text_in_a_written_table():
    write_table(Path("out.csv"), ["=name", "n"], [["=1+1", -1.5], ["@cmd", "-2"], ['a,"b"', None]])
    assert [list(row.values()) for row in rows("out.csv")] == [["'=1+1", "-1.5"], ["'@cmd", "-2"], ['a,"b"', ""]]
    assert "'=name" in rows("out.csv")[0]


@pytest.mark.parametrize(
    "lines",
    [
        ["time,kW", *day()],
        [*day(), "24:00,0.2"],
        day() * 2,
        day(lambda minute: f"{minute // 60}:{minute % 60:02d}:00"),
        day(lambda minute: f"{minute // 60}h{minute % 60:02d}"),
        day(lambda minute: f"{minute // 60}.{minute % 60:02d}"),
        day(lambda minute: f"{(minute // 60 + 11) % 12 + 1}:{minute % 60:02d} {'AP'[minute >= 720]}M"),
        day(lambda minute: f"2024-01-05T{minute // 60:02d}:{minute % 60:02d}:00+01:00"),
        day(lambda minute: f"05/01/2024 {minute // 60:02d}:{minute % 60:02d}"),
        day(lambda minute: minute / 60),
        day(lambda minute: round(minute / 1440, 6)),
        day()[12:] + day()[:12],
        ["date,time,kW,note", *(f"05.01.2024,{line},checked" for line in day())],
        [str(value) for value in VALUES],
        ["kW", *(str(value).replace(".", ",") for value in VALUES)],
        [str(value) for value in VALUES * 2],
    ],
)
def test_spellings_of_one_profile(lines):
    assert np.allclose(load_of("\n".join(lines))[:96], VALUES * 2)


def test_other_spacings_are_interpolated():
    assert np.allclose(load_of("\n".join(map(str, VALUES[::2])))[:47], VALUES[:47])
    assert np.allclose(load_of("\n".join(map(str, np.repeat(VALUES, 2))), profile_minutes=15)[:96], VALUES * 2)
    assert np.allclose(load_of("\n".join(map(str, VALUES)), profile_minutes=60)[:96:2], VALUES)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (day()[:5] + day()[6:], "line 6: a gap before '03:00'"),
        (day()[:6] + day()[5:], "line 7: the time '02:30' is a duplicate"),
        ([*day()[:3], "01:30,high", *day()[4:]], "line 4: 'high' is not a number"),
        ([*day()[:3], "noon,0.2", *day()[4:]], "line 4: 'noon' is not a time"),
        (day()[:40], "cover 20 hours"),
        (["0.3"] * 50, "50 values are neither"),
        (["300"] * 48, "overflows the intensity.*watts"),
        (["0.0003"] * 48, "never.*MW"),
        (day(lambda minute: minute // 30), "hours or row numbers"),
    ],
)
def test_a_fault_in_a_profile_is_named(lines, message):
    with pytest.raises(fl.InputError, match=message):
        load_of("\n".join(lines))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3\n", "line 3: duplicate key 'a'"),
        ("a:\n\tb: 1\n", "line 2: .* not tabs"),
        ("# nothing\n", "empty"),
        ("a: " + "[" * 5000, "nesting"),
        ("a: &a [*a]", "aliases"),
        ("a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)), "aliases"),
        ("a: !!python/name:os.getcwd ''", "line 1"),
        ("a: " + "1" * 3_000_000, "limit of 2 MB"),
    ],
    ids=range(8),
)
def test_a_fault_in_a_config_is_named(text, message):
    with pytest.raises(fl.InputError, match=message):
        read_config(saved(text))


def test_numbers_in_yaml_are_read_as_people_mean_them():
    assert parse_yaml("[1e3, -.5, 050, 1_000, 1:30]", "test") == [1000, -0.5, 50, 1000, "1:30"]


@given(st.dictionaries(st.text("abc", min_size=1), st.floats(allow_nan=False) | st.text("1e-.0a :") | st.integers()))
def test_a_written_config_reads_back_the_same(config):
    assert parse_yaml(dump_config(config), "test") == config
