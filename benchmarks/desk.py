"""A desk's job: a book of 40 options, a note new and live, and thetas. Usage: desk.py [book] [notes] [thetas]."""

import csv
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import chosen, print_header, print_row, solve
from crosscheck.plain_note import LIVE, NEW, value_and_theta

import fbsde_lightning as fl

TERMS = [
    {"payoff": "Put", "exercise": 4},
    {"payoff": "Put", "exercise": 12},
    {"payoff": "Call", "barrier_low": 85.0},
    {"payoff": "Put", "barrier_high": 115.0, "barrier_dates": 12},
    {"payoff": "Put", "barrier_low": 85.0, "barrier_dates": 12, "knock_in": True},
]
CASES = [
    {"payoff.strike": strike, "volatility": volatility, "maturity": maturity} | terms
    for strike, volatility, maturity, terms in itertools.product([95.0, 105.0], [0.2, 0.3], [0.5, 1.0], TERMS)
]
SHARED = ["--model.problem", "BlackScholes", "--model.problem.spot", "100", "--model.problem.rate", "0.05"]


def option(case):
    given = dict(case)
    payoff = getattr(fl, given.pop("payoff"))(given.pop("payoff.strike"))
    return fl.BlackScholes(spot=100, rate=0.05, payoff=payoff, **given)


def book():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with open(folder / "book.csv", "w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(name for case in CASES for name in case)))
            writer.writeheader()
            writer.writerows(CASES)
        line = [sys.executable, "-m", "fbsde_lightning", "sweep", *SHARED, "--tolerance", "5e-3", "--cases", "book.csv"]
        started = time.perf_counter()
        subprocess.run([*line, "--out", "whole.csv"], cwd=folder, check=True)
        together = time.perf_counter() - started
        killed = subprocess.Popen([*line, "--out", "killed.csv"], cwd=folder)
        time.sleep(together / 2)
        killed.kill()
        time.sleep(1)
        subprocess.run([*line, "--out", "killed.csv"], cwd=folder, check=True)
        whole, resumed = ((folder / name).read_text() for name in ("whole.csv", "killed.csv"))
    in_turn = [solve(option(case), tolerance=5e-3).result for case in CASES]
    answers, seconds = list(csv.DictReader(whole.splitlines())), sum(result["whole_seconds"] for result in in_turn)
    truths = [result["reference"][0] for result in in_turn]
    holds = sum(float(row["low"]) <= truth <= float(row["high"]) for row, truth in zip(answers, truths, strict=True))
    converged = sum(row["converged"] == "1" for row in answers)
    print_header("Cases", "Converged", "Intervals that hold", "Seconds", "In turn", "Ratio", "Same file after a kill")
    times = f"{together:.0f}", f"{seconds:.0f}", f"{together / seconds:.2f}"
    print_row(len(CASES), converged, holds, *times, whole == resumed)


def plain(note):
    return np.mean([value_and_theta(note, 2**19, seed) for seed in range(16)], 0)


def show(name, value, interval, converged, truth, seconds):
    errors = f"{value / truth - 1:+.3%}", f"{abs((interval[1] - value) / truth):.2%}"
    print_row(name, f"{truth:.5g}", *errors, "yes" if converged else "NO", f"{seconds:.0f}")


def notes():
    print_header("Note", "Plain Monte Carlo", "Error", "Error bar", "Converged", "Seconds")
    for name, note in {"New": NEW, "Knocked in halfway": LIVE}.items():
        result = solve(fl.Autocallable(**note), tolerance=2e-3).result
        found = result["estimate"]["corrected_y0"][0], result["estimate"]["interval"][0], result["converged"]
        show(name, *found, plain(note)[0], result["whole_seconds"])


def bermudan(later):
    dates = [date - later for date in (0.25, 0.5, 0.75, 1.0)]
    return fl.BlackScholes(100, 0.05, 0.25, dates[-1], payoff=fl.Put(100), exercise=dates)


def with_dividend(later):
    return fl.BlackScholes(100, 0.05, 0.25, 1 - later, payoff=fl.Call(100), cash_dividends=[[0.4 - later, 4.0]])


def thetas():
    cases = {
        name: (contract(0), (contract(0.02).reference()[0] - contract(-0.02).reference()[0]) / 0.04)
        for name, contract in {"Bermudan put": bermudan, "Call with a cash dividend": with_dividend}.items()
    }
    cases |= {
        f"{name} note": (fl.Autocallable(**note), plain(note)[1]) for name, note in [("New", NEW), ("Live", LIVE)]
    }
    print_header("Theta of", "True value", "Error", "Error bar", "Converged", "Seconds")
    for name, (problem, truth) in cases.items():
        solution, started = solve(problem, tolerance=2e-3), time.perf_counter()
        found = solution.sensitivity("time", tolerance=0.02, max_time=300)
        show(name, found["value"][0], found["interval"][0], found["converged"], truth, time.perf_counter() - started)


if __name__ == "__main__":
    for part in chosen("book", "notes", "thetas"):
        globals()[part]()
