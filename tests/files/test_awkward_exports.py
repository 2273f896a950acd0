"""Meter files that invite a misreading. The true load is 0.4 kW, and 1.2 kW from 18:00 to 20:00."""

import datetime as dt
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import fbsde_lightning as fl

FIRST = dt.datetime(2030, 1, 14)


def power(time):
    return 1.2 if 18 <= time.hour < 20 else 0.4


def times(minutes=30, days=1, first=FIRST):
    return [first + dt.timedelta(minutes=minutes * index) for index in range(days * 1440 // minutes)]


def table(header, row, *spacing):
    return [header, *(f"{time:%Y-%m-%d %H:%M},{row(time)}" for time in times(*spacing))]


def spans(stamps, minutes):
    step = dt.timedelta(minutes=minutes)
    return [f"{time:%Y-%m-%d %H:%M},{time + step:%Y-%m-%d %H:%M},{power(time) * minutes / 60}" for time in stamps]


def load(lines, **options):
    Path("meter.csv").write_text("\n".join(lines))
    return fl.SmartGrid(profile="meter.csv", **options).profile[:48]


TRUE = [power(time) for time in times()]
TARIFFS = table(
    "time,Electricity 1 (kWh),Electricity 2 (kWh),Gas (kWh)",
    lambda time: f"{power(time) / 2 * (time.hour < 7)},{power(time) / 2 * (time.hour >= 7)},0.3",
)
AUTUMN = times(30, 3, dt.datetime(2030, 10, 26))
READ = {
    "a sum of columns": (TARIFFS, {"profile_column": ["Electricity 1", "Electricity 2"]}),
    "a row of totals": ([*table("time,kW", power), "Total,22.4"], {}),
    "hours": (table("time,kWh", power, 60), {}),
    "an hourly column in quarter-hour rows": (
        table("time,kWh", lambda time: "" if time.minute else power(time), 15),
        {},
    ),
    "readings of two lengths": (
        ["start,end,kWh", *spans(times(60), 60), *spans(times(15, 1, FIRST + dt.timedelta(1)), 15)],
        {},
    ),
    "an empty second day": (table("time,kW", lambda time: power(time) if time.day == 14 else "", 30, 2), {}),
    "a repeated hour, sorted": (
        ["time,kW", *(f"{time:%Y-%m-%d %H:%M},{power(time)}" for time in sorted(AUTUMN + AUTUMN[52:54]))],
        {},
    ),
    "dates without a year": (["time,kW", *(f"{time:%d %b %H:%M},{power(time)}" for time in times(30, 3))], {}),
}
REFUSED = {
    "Electricity 1.*Electricity 2": TARIFFS,
    "running total": table("time,reading", lambda time: 5000 + (time - FIRST).total_seconds() / 9000),
    "NEM12": ["100,NEM12,203001150000,A,B", "200,1,E1,E1,E1,N1,1,kWh,30,", "300,20300114," + "0.2," * 48, "900"],
    "Green Button": ['<?xml version="1.0"?>', '<feed xmlns:espi="http://naesb.org/espi"></feed>'],
}


@pytest.mark.parametrize("name", READ)
def test_the_true_load_is_read(name):
    lines, options = READ[name]
    assert load(lines, **options) == pytest.approx(TRUE)


@pytest.mark.parametrize("message", REFUSED)
def test_a_guess_is_refused(message):
    with pytest.raises(fl.InputError, match=message):
        load(REFUSED[message], activation_level="auto")


def test_advice_does_not_hide_a_missing_unit(caplog):
    load(table("time,value", lambda time: power(time) / 4, 15))
    assert "profile_unit" in caplog.text
    assert "activation_level: auto" not in caplog.text


def workbook():
    book = openpyxl.Workbook()
    for row in [("time", "kW"), *zip(times(), TRUE, strict=True)]:
        book.active.append(row)
    return book


def test_a_hidden_sheet_is_not_read():
    book = workbook()
    hidden = book.create_sheet("old")
    hidden.sheet_state = "hidden"
    for row in [("time", "kW"), *((time, 0.1) for time in times(30, 3))]:
        hidden.append(row)
    book.save("meter.xlsx")
    assert fl.SmartGrid(profile="meter.xlsx").profile[:48] == pytest.approx(np.array(TRUE))


def test_a_sheet_that_claims_billions_of_rows_is_refused():
    workbook().save("small.xlsx")
    with zipfile.ZipFile("small.xlsx") as small, zipfile.ZipFile("meter.xlsx", "w") as large:
        for name in small.namelist():
            large.writestr(name, small.read(name).replace(b'<row r="49"', b'<row r="2000000000"'))
    with pytest.raises(fl.InputError, match="cells"):
        fl.SmartGrid(profile="meter.xlsx")
