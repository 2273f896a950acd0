"""Meter files as utilities export them. All are made here."""

import datetime as dt
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import LAST, solve
from hypothesis import given, settings
from hypothesis import strategies as st

import fbsde_lightning as fl

DAY = np.round(0.3 + 0.25 * np.sin(np.arange(48) / 4) ** 2 + np.arange(48) / 400, 4)
FIRST = dt.datetime(2030, 1, 14)
HALF = dt.timedelta(minutes=30)


def load(lines, **options):
    Path("meter.csv").write_text("\n".join(lines))
    return fl.SmartGrid(profile="meter.csv", **options).load[:48]


def clock(minute):
    return f"{minute // 60:02d}:{minute % 60:02d}"


def dated(days, values=None, form="%Y-%m-%d %H:%M", first=FIRST):
    values = np.tile(DAY, days) if values is None else values
    return [f"{first + index * HALF:{form}},{value}" for index, value in enumerate(values)]


# Each gives the header and a row's cells for the interval from `start` to `end`, the nth of its day.
TIMES = {
    "start": ("time", lambda start, end, n: f"{start:%Y-%m-%dT%H:%M:%S}"),
    "end by the header": ("IntervalEnd", lambda start, end, n: f"{end:%d/%m/%Y %H:%M}"),
    "end by the run": ("timestamp", lambda start, end, n: f"{end:%m/%d/%Y %I:%M %p}"),
    "both": ("to,from", lambda start, end, n: f"{end:%d.%m.%Y %H:%M},{start:%d.%m.%Y %H:%M}"),
    "periods": ("Settlement Date,Settlement Period", lambda start, end, n: f"{start:%d-%b-%Y},{n + 1}"),
    "apart": ("time,date", lambda start, end, n: f"{start:%H:%M},{start:%Y%m%d}"),
    "end under its day": ("date,time", lambda start, end, n: f"{start:%Y/%m/%d},{end:%H:%M}"),
    "span": ("interval", lambda start, end, n: f"{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}"),
    "unix": ("timestamp", lambda start, end, n: f"{start.replace(tzinfo=dt.UTC).timestamp():.0f}"),
}


@settings(max_examples=60)
@given(
    day=st.lists(st.integers(100, 900), min_size=48, max_size=48).filter(lambda day: day != sorted(day)),
    times=st.sampled_from([*TIMES, "wide"]),
    minutes=st.sampled_from([1, 5, 10, 15, 30]),
    unit=st.sampled_from(["W", "kW", "MW", "Wh", "kWh"]),
    told=st.sampled_from(["header", "row", "column", "option"]),
    days=st.sampled_from([1, 3]),
    further=st.booleans(),
    workbook=st.booleans(),
)
def test_the_same_day_in_any_form(day, times, minutes, unit, told, days, further, workbook):
    step, count = dt.timedelta(minutes=minutes), 1440 // minutes
    factor = {"W": 1, "k": 1e-3, "M": 1e-6}[unit[0]] * (minutes / 60 if unit.endswith("h") else 1)
    values = [f"{watts * factor:.9g}" for watts in np.repeat(day, 30 // minutes)]
    if times == "wide":
        lines = [f"Readings in {unit}"] * (told != "option") + [
            "date," + ",".join(clock(minutes * (n + 1)) for n in range(count))
        ]
        lines += [f"{FIRST + dt.timedelta(index):%Y-%m-%d}," + ",".join(values) for index in range(days)]
    else:
        header, cells = TIMES[times]
        lines = [
            "meter id," * further
            + header
            + f",usage{f' ({unit})' * (told == 'header')}"
            + ",uom" * (told == "column")
            + ",quality" * further
        ]
        lines += ["," * (further + header.count(",") + 1) + unit + "," * further] * (told == "row")
        for index in range(days * count):
            start = FIRST + index * step
            row = f"{cells(start, start + step, index % count)},{values[index % count]}" + f",{unit}" * (
                told == "column"
            )
            lines.append(f"1200034,{row},A" if further else row)
    options = {"profile_unit": unit} if told == "option" else {}
    if workbook and minutes > 5:
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append([float(cell) if cell in values else cell or None for cell in line.split(",")])
        book.save("meter.xlsx")
        found = fl.SmartGrid(profile="meter.xlsx", **options).load[:48]
    else:
        found = load(lines, **options)
    assert np.allclose(found, np.array(day) / 1000, rtol=1e-7)


@pytest.mark.parametrize(
    "lines",
    [
        ["time,energy (kWh per half hour)", *(f"{clock(30 * n)},{value / 2}" for n, value in enumerate(DAY))],
        ["half hour,kW", *(f"{n + 1},{value}" for n, value in enumerate(DAY))],
        [f"{clock(30 * n + 30)},{value}" for n, value in enumerate(DAY)],
        [f"{clock(30 * n)}-{clock(30 * n + 30)},{value}" for n, value in enumerate(DAY)],
        [f"{clock(30 * n)},{clock((30 * n + 30) % 1440)},{value}" for n, value in enumerate(DAY)],
        [
            "kW,start,end",
            *(f"{v},2030-01-08T{clock(30 * n)}:00Z,2030-01-08T{clock(30 * n + 29)}:59Z" for n, v in enumerate(DAY)),
        ],
        ["meter,time,kW", *(f"7,{clock(30 * n)},{value}" for n, value in enumerate(DAY))],
        ["day," + ",".join(f"hh_{n}" for n in range(48)), "2030-01-08," + ",".join(map(str, DAY))],
        ["year,month,day,hour,minute,kW", *(f"2030,1,8,{n // 2},{n % 2 * 30},{value}" for n, value in enumerate(DAY))],
        ["time,kW,price (p/kWh),voltage (V)", *(f"{line},0.3,231.5" for line in dated(1))],
        ["time,kW", *dated(7)[::-1]],
    ],
    ids=range(11),
)
def test_further_forms(lines):
    assert np.allclose(load(lines), DAY)


def test_a_workbook_with_real_dates():
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet()
    for row in [("Time", "kW"), *((FIRST + n * HALF, value) for n, value in enumerate(DAY))]:
        sheet.append(row)
    book.save("meter.xlsx")
    assert np.allclose(fl.SmartGrid(profile="meter.xlsx").load[:48], DAY)


def test_finer_data_keeps_its_energy():
    spikes = [f"{clock(15 * n)},{1.5 if n % 24 == 1 else 0.3}" for n in range(96)]
    assert load(spikes).mean() == pytest.approx(0.35)
    assert load([f"{clock(20 * n)},{0.3 + n % 2}" for n in range(72)]).mean() == pytest.approx(0.8)


def test_hours_numbered_from_one_are_periods():
    assert np.allclose(load(["hour,kWh", *(f"{n + 1},{value}" for n, value in enumerate(DAY[::2]))])[::2], DAY[::2])


@pytest.mark.parametrize("offsets", [True, False])
def test_days_when_the_clock_changes(offsets, caplog):
    def row(day, n, offset):
        return f"{day}T{clock(30 * n)}{f'+0{offset}:00' * offsets},{DAY[n]}"

    autumn = [*(row("2030-10-27", n, 2) for n in range(6)), *(row("2030-10-27", n, 1) for n in range(4, 48))]
    assert np.allclose(load(autumn), DAY)
    assert "local clock time" in caplog.text
    spring = [*(row("2030-03-31", n, 1) for n in range(4)), *(row("2030-03-31", n, 2) for n in range(6, 48))]
    assert np.allclose(np.delete(load(spring), [4, 5]), np.delete(DAY, [4, 5]))


def test_settlement_periods_on_a_long_day():
    values = [*DAY[:4], *DAY[2:]]
    assert np.allclose(
        load(["date,period,kW", *(f"2030-10-27,{n + 1},{value}" for n, value in enumerate(values))]), DAY
    )


def test_a_long_file_gives_the_mean_day_or_the_one_picked(caplog, cli):
    values = list(np.concatenate([DAY * 0.5, DAY, DAY * 1.5, DAY]))
    values[50], values[51] = "Null", ""
    lines = ["time,kW", *dated(4, values, "%d/%m/%Y %H:%M")]
    assert np.allclose(load([*lines, lines[-1]]), DAY)
    [note] = caplog.messages
    for words in (
        "'kW' in kW",
        "mean of 4 days (2030-01-14 to 2030-01-17)",
        "2 missing readings",
        "peak 0.6",
        "kWh a day",
    ):
        assert words in note
    assert np.allclose(load(lines, profile_date=dt.date(2030, 1, 16)), 1.5 * DAY)
    options = ["--model.problem", "SmartGrid", "--model.problem.profile", "meter.csv", "--model.problem.profile_date"]
    assert "profile_date: '2030-01-16'" in cli("fit", *options, "2030-01-16", "--print_config").out
    assert "runs from 2030-01-14 to 2030-01-17" in cli("fit", *options, "2031-01-01", code=2).err


def test_a_file_of_the_horizons_length_is_the_horizon():
    Path("meter.csv").write_text("\n".join(dated(2, [*DAY, *DAY / 2])))
    assert np.allclose(fl.SmartGrid(profile="meter.csv").load[:96], [*DAY, *DAY / 2])


TWO_COLUMNS = ["time,flat (kW),house (kW)", *(f"{line},{value / 2}" for line, value in zip(dated(1), DAY, strict=True))]
TWO_METERS = [
    "meter,time,kW",
    *(f"A7,{line}" for line in dated(3)),
    *(f"B9,{line}" for line in dated(3, np.tile(DAY / 2, 3))),
]


@pytest.mark.parametrize(
    ("lines", "message", "options"),
    [
        (TWO_COLUMNS, "choose one with profile_column", {"profile_column": "House"}),
        (TWO_COLUMNS, "'flat", {"profile_column": 3}),
        (TWO_METERS, "readings for 'A7' and 'B9'; name one as profile_column", {"profile_column": "B9"}),
        (["time,energy", *dated(1, DAY / 4)], "may be kWh or kW; set profile_unit", {"profile_unit": "kWh"}),
        ([f"{n + 1},{value / 2}" for n, value in enumerate(DAY)], "profile_minutes", {"profile_minutes": 30}),
    ],
    ids=range(5),
)
def test_two_readings_are_refused_until_an_option_decides(lines, message, options):
    with pytest.raises(fl.InputError, match=message):
        load(lines)
    assert np.allclose(load(lines, **options), DAY / 2)


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["time,kW", *dated(1)], {"profile_unit": "kWh"}, "the file says kW, but profile_unit is kWh"),
        (["time,kWh", *dated(1, 5000 + DAY.cumsum())], {}, "running total"),
        (["time,kW", *dated(1)], {"profile_unit": "kVA"}, "unknown profile_unit"),
        (["time,kW", *dated(1)], {"profile_column": "load"}, "unknown profile_column"),
    ],
    ids=range(4),
)
def test_a_contradiction_is_named(lines, options, message):
    with pytest.raises(fl.InputError, match=message):
        load(lines, **options)


def test_the_intensity_can_be_fitted_to_any_scale(caplog):
    oven = ["time,kW", *dated(1, np.where(np.arange(48) == 37, 3.4, DAY))]
    with pytest.raises(fl.InputError, match="activation_level: auto") as refusal:
        load(oven)
    assert "watts" not in str(refusal.value)
    assert load(oven, activation_level="auto").max() == 3.4
    load(["time,kW", *dated(1, DAY / 4)])
    assert "almost never come" in caplog.text
    caplog.clear()
    load(["time,kW", *dated(1, DAY / 4)], activation_level="auto")
    assert "almost never" not in caplog.text


def test_a_stored_profile_keeps_its_meaning():
    values = [0.3, 0.9] * 48
    assert np.allclose(fl.SmartGrid(profile={"minutes": 15, "start": 0, "values": values}).load, 0.3)
    Path("meter.csv").write_text("\n".join(dated(1, DAY * 500)))
    solution = solve(fl.SmartGrid(days=1, profile="meter.csv", profile_unit="Wh"), steps=1, batch_size=8)
    assert np.array_equal(fl.load(LAST).problem.load, solution.problem.load)


@pytest.mark.parametrize("title", ["Energy (K Wh)", "k_wh", "k-Wh", "KW H"])
def test_a_prefix_apart_from_its_unit_still_counts(title):
    assert np.allclose(load([f"time,{title}", *dated(1, DAY / 2)]), DAY)
