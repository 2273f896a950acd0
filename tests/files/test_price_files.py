"""Price files that invite a misreading. The true price is 40, and 160 from 18:00 to 19:00, local time."""

import datetime as dt
import random
import re
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
import yaml
from helpers import LAST, solve
from hypothesis import given
from hypothesis import strategies as st

import fbsde_lightning as fl

BERLIN, HOUR = ZoneInfo("Europe/Berlin"), dt.timedelta(hours=1)
IN_BERLIN = {"price_time_zone": "Europe/Berlin"}
TRUE = [160 if hour == 18 else 40 for hour in range(24)]


def hours(first="2031-07-07", count=72):
    start = dt.datetime.fromisoformat(first).replace(tzinfo=BERLIN).astimezone(dt.UTC)
    return [(start + index * HOUR).astimezone(BERLIN) for index in range(count)]


def later(time):
    return (time.astimezone(dt.UTC) + HOUR).astimezone(BERLIN)


def table(header, row, *span):
    return [header, *(row(time, TRUE[time.hour]) for time in hours(*span))]


def utc(time):
    return f"{time.astimezone(dt.UTC):%Y-%m-%d %H:%M}"


def tagged(time, price):
    return f"{time:%d/%m/%Y %H:%M:%S (%Z)} - {later(time):%d/%m/%Y %H:%M:%S (%Z)},{price}"


def written(lines):
    Path("prices.csv").write_text("\n".join(lines), encoding="utf-8")
    return "prices.csv"


def mean_day(source, **options):
    grid = fl.SmartGrid(days=1, steps_per_day=24, price_base=source, **options)
    return grid.price_base + grid.surcharge_by_date[:24].numpy()


def in_sequence(source, **options):
    battery = fl.Battery(prices=source, **options)
    return battery.usual_price(torch.tensor(battery.declarations.events.times, dtype=torch.float64)).tolist()


PRICE = "Price (EUR/MWh)"
PLAIN = table(f"Start,{PRICE}", lambda time, price: f"{time:%Y-%m-%d %H:%M},{price}")
SERIAL = [f"Start,{PRICE}", *(f"{48036 + row / 24:.10f},{TRUE[row % 24]}" for row in range(72))]
READ = {
    "starts and ends in Unix time": (
        table("", lambda time, price: f"{time.timestamp():.0f}000;{later(time).timestamp():.0f}000;{price};EUR/MWh"),
        IN_BERLIN,
    ),
    "UTC beside local time": (
        table(f"TimeUTC,TimeDE,{PRICE}", lambda time, price: f"{utc(time)},{time:%Y-%m-%d %H:%M},{price}"),
        IN_BERLIN,
    ),
    "Unix time beside local time": (
        table(f"stamp,time,{PRICE}", lambda time, price: f"{time.timestamp():.0f},{time:%Y-%m-%d %H:%M},{price}"),
        IN_BERLIN,
    ),
    "times in the named zone": (
        table(f"t,{PRICE}", lambda time, price: f"{time:%Y-%m-%d %H:%M %Z},{price}"),
        IN_BERLIN,
    ),
    "an offset in the title": (
        table(f"Time (UTC+1),{PRICE}", lambda time, price: f"{utc(time + HOUR)},{price}"),
        IN_BERLIN,
    ),
    "spans of hours": (
        table(
            f"Date,Hours,{PRICE}", lambda time, price: f"{time:%d-%m-%Y,%H} - {later(time):%H},{price}", "2031-01-14"
        ),
        {},
    ),
    "row numbers beside hours": (
        [f",Hour,{PRICE}", *(f"{row},{row % 24 + 1},{TRUE[row % 24]}" for row in range(72))],
        {},
    ),
    "dates without times": (table(f"Date,{PRICE}", lambda time, price: f"{time:%Y-%m-%d},{price}"), {}),
    "a bar in a label": (
        table(f"Start,Zone,{PRICE}", lambda time, price: f"{time:%Y-%m-%d %H:%M},BZN|DE,{price}.0"),
        {},
    ),
    "shuffled": ([PLAIN[0], *random.Random(0).sample(PLAIN[1:], 72)], {}),
    "the newest first": ([PLAIN[0], *PLAIN[:0:-1]], {}),
    "a spreadsheet's serial dates, shuffled": ([SERIAL[0], *random.Random(0).sample(SERIAL[1:], 72)], {}),
    "a spreadsheet's serial dates, the newest first": ([SERIAL[0], *SERIAL[:0:-1]], {}),
}
ADVISED = {
    "an unknown coin": table("Start,Price (snt/kWh)", lambda time, price: f"{time:%Y-%m-%d %H:%M},{price / 10}"),
    "a column and a series": table(
        f"Start,Zone,{PRICE},Price (SEK/MWh)",
        lambda time, price: f"{time:%Y-%m-%d %H:%M},East,{price},9\n{time:%Y-%m-%d %H:%M},West,80,9",
    ),
    "two labels": table(
        f"Start,Zone,Auction,{PRICE}",
        lambda time, price: "\n".join(
            f"{time:%Y-%m-%d %H:%M},{labels},{price + index}"
            for index, labels in enumerate(["East,early", "East,late", "West,early", "West,late"])
        ),
    ),
    "a row for each series, under a title": [
        "Exchange;Issued 19/01/2031;;20/01/2031",
        ";" + ";".join(map(str, range(1, 25))),
        "Price in the north (EUR/MWh);" + ";".join(f"{price},00" for price in TRUE),
        "Price in the south (EUR/MWh);" + ";".join(["80,50"] * 24),
    ],
    "times in an unknown form": table(
        f"When,{PRICE}", lambda time, price: f"H{time.hour + 1},{price}", "2031-01-14", 24
    ),
}


def following_advice(source, pick=0):
    """Each refusal's settings are typed as they are shown."""
    options = {}
    for _ in range(4):
        try:
            return mean_day(source, **options)
        except fl.InputError as error:
            advice = re.findall(r"price_\w+: (?:\[.*?\]|'.*?'|[\w ()/]+?(?= or |;|$))", str(error)) or [
                "price_minutes: 60"
            ]
            options |= yaml.safe_load(advice[pick])
    raise AssertionError(f"the advice leads nowhere from {options}")


@pytest.mark.parametrize("name", READ)
def test_the_true_prices_are_read(name):
    lines, options = READ[name]
    assert mean_day(written(lines), **options) == pytest.approx(TRUE)
    assert in_sequence("prices.csv", **options) == pytest.approx(TRUE * 3)


@pytest.mark.parametrize("name", ADVISED)
def test_a_guess_is_refused_and_the_advice_leads_to_the_prices(name):
    with pytest.raises(fl.InputError):
        mean_day(written(ADVISED[name]))
    assert following_advice("prices.csv", pick=-1 if name == "an unknown coin" else 0) == pytest.approx(TRUE)


@pytest.mark.parametrize("options", [{}, IN_BERLIN])
@pytest.mark.parametrize(("first", "count"), [("2031-03-29", 71), ("2031-10-25", 73)])
def test_a_change_of_the_clocks_keeps_each_price(first, count, options):
    written(table(f"Period (CET/CEST),{PRICE}", tagged, first, count))
    assert mean_day("prices.csv", **options) == pytest.approx(TRUE)
    assert in_sequence("prices.csv", **options) == [TRUE[time.hour] for time in hours(first, count)]
    assert len(in_sequence("prices.csv", price_date=hours(first)[30].date(), **options)) == count - 48


@pytest.mark.parametrize("title", ["Local time", "Time (EET)"])
def test_another_clock_is_not_moved_as_if_it_were_utc(title):
    with pytest.raises(fl.InputError, match="leave out price_time_zone"):
        mean_day(written([f"{title},{PRICE}", *PLAIN[1:]]), **IN_BERLIN)


def test_several_sheets_are_chosen_or_joined():
    book = openpyxl.Workbook()
    book.active.append(["Exported on", dt.datetime(2031, 8, 1), "version", 2])
    for name, first, shift in (("June", "2031-06-30", -10), ("July", "2031-07-01", 10)):
        sheet = book.create_sheet(name)
        for row in [
            ("Start", PRICE),
            *((time.replace(tzinfo=None), TRUE[time.hour] + shift) for time in hours(first, 24)),
        ]:
            sheet.append(row)
    book.save("prices.xlsx")
    with pytest.raises(fl.InputError, match="the sheets 'June', 'July' each hold a table"):
        mean_day("prices.xlsx")
    assert following_advice("prices.xlsx", pick=1) == pytest.approx(np.add(TRUE, 10))
    assert following_advice("prices.xlsx", pick=-1) == pytest.approx(TRUE)


def test_households_are_listed_beside_a_chosen_column():
    rows = [f"{time:%Y-%m-%d %H:%M},{name},{load},0.1" for time in hours() for name, load in (("A", 0.4), ("B", 0.6))]
    written(["time,household,import (kW),backup (kW)", *rows])
    for meters in ("all", ["A", "B"]):
        grid = fl.SmartGrid(profile="prices.csv", profile_meters=meters, profile_column="import")
        assert grid.profile == pytest.approx(0.5)


@given(st.integers(2, 71), st.sampled_from(["missing", "empty", "twice"]))
def test_a_trader_gets_no_price_that_is_not_in_the_file(line, fault):
    stand_ins = {"missing": [], "empty": [PLAIN[line].split(",")[0] + ","], "twice": [PLAIN[line]] * 2}[fault]
    with pytest.raises(fl.InputError, match=r"prices\.csv, line"):
        in_sequence(written([*PLAIN[:line], *stand_ins, *PLAIN[line + 1 :]]))


def test_days_are_chosen_or_repeated():
    written([PLAIN[0], *(f"{line}{index // 24}" for index, line in enumerate(PLAIN[1:]))])
    assert in_sequence("prices.csv", price_date="2031-07-08", days=2)[::24] == [401, 402]
    assert in_sequence(TRUE, days=2) == TRUE * 2
    assert in_sequence(written(["from,to,p/kWh", "18:00,19:00,16", "19:00,18:00,4"])) == TRUE
    for options in ({"days": 4}, {"price_date": "2031-07-09", "days": 2}):
        with pytest.raises(fl.InputError, match="cover"):
            in_sequence(written(PLAIN), **options)


@pytest.mark.parametrize(
    ("index", "options"),
    [
        (pd.date_range("2031-07-07", periods=48, freq="h"), {}),
        (pd.DatetimeIndex(hours(count=48)), {}),
        (pd.DatetimeIndex(hours(count=48)).tz_convert("UTC"), IN_BERLIN),
        (pd.period_range("2031-07-07", periods=48, freq="h"), {}),
        (pd.timedelta_range(0, periods=48, freq="h"), {}),
    ],
)
def test_a_pandas_series_is_read_by_its_times(index, options):
    series = pd.Series(TRUE * 2, index)
    assert mean_day(series, **options) == pytest.approx(TRUE)
    assert in_sequence(series, **options) == TRUE * 2
    assert mean_day((series / 10).rename("p/kWh"), **options) == pytest.approx(TRUE)


@pytest.mark.rough
def test_a_series_is_stored_as_plain_numbers():
    # It starts at noon, which a list could not say.
    series = pd.Series(np.roll(TRUE, 12), pd.date_range("2031-07-07 12:00", periods=24, freq="h"))
    grid = fl.SmartGrid(days=1, steps_per_day=4, profile=series / 100, price_base=series, mean_reversion=2)
    solve(grid, steps=1)
    assert fl.load(LAST).problem.profile == pytest.approx([0.4, 0.4, 0.4, 0.6, 0.4])
    assert fl.load(LAST).problem.exact_solution().y0 == pytest.approx(grid.exact_solution().y0)
    with pytest.raises(fl.InputError, match="one column"):
        fl.Battery(prices=series.to_frame())
