"""The command `sweep`: how a table is read, and what a kill leaves."""

import signal
import subprocess
import time
from pathlib import Path

import psutil
import pytest
from helpers import COMMAND, rows
from hypothesis import given
from hypothesis import strategies as st

from fbsde_lightning.cli.book import Book
from fbsde_lightning.cli.settings import Settings, read_layers
from fbsde_lightning.core.parts import arguments
from fbsde_lightning.files.titles import nearly_named
from fbsde_lightning.runs.preparation import prepare
from fbsde_lightning.sweeps.job import Derivatives

BASE = ["--model.problem", "BlackScholes", "--model.problem.time_steps", "2", "--trainer.max_steps", "30"]
LINE = ["sweep", *BASE, "--cases", "book.csv", "--out", "values.csv"]


def problems_of(text):
    Path("book.csv").write_bytes(text.encode())
    book = Book(Path("book.csv"), Settings().apply(read_layers(BASE, [])))
    return [prepare(book.job(row, Derivatives(), Path("runs")).request).solver.problem for row in book.table.rows]


@pytest.mark.parametrize(
    "text",
    [
        "trade,spot,payoff.strike\n#1,1.25,0.5\n",
        "\ufeffMy book\r\n\r\nTrade;Spot;Payoff.Strike\r\n007;1,25;0,5\r\n",
        "trade;spot;payoff.strike;lots\n1,5;1.250;0.5;2,5\n",
        "model.problem.spot\tpayoff.init_args.strike\t_strikes\n1.25\t0.5\t3\n",
    ],
)
def test_a_table_is_read_in_any_of_its_usual_shapes(text):
    [problem] = problems_of(text)
    assert (problem.spot, problem.payoff.strike) == (1.25, 0.5)


def test_rows_may_differ_in_their_classes_and_leave_cells_empty():
    first, second = problems_of(
        "problem,payoff,payoff.strike,exercise,barrier_low,knock_in,jump_std\n"
        'BlackScholes,PUT,1.1,"[0.5, 1]",,,\nMerton,Call,,,0.8,yes,0.3\n'
    )
    assert (type(first.payoff).__name__, first.payoff.strike, arguments(first)["exercise"]) == ("Put", 1.1, [0.5, 1])
    assert (type(second).__name__, second.jump_std, arguments(second)["knock_in"]) == ("Merton", 0.3, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("spot,volatilty\n1,0.2\n", "column 'volatilty': it is no argument; did you mean 'volatility'"),
        ("spot,Strike\n1,0.2\n", "did you mean 'payoff.strike'"),
        ("spot,vol\n1,0.2\n", "did you mean 'volatility'"),
        ("spot,Expiry\n1,0.2\n", "did you mean 'maturity'"),
        ("spot,Type\n1,put\n2,call\n", "did you mean 'payoff'"),
        ("spot,tolerance\n1,0.2\n", "a setting of the whole sweep"),
        ("spot,volatility\n1,0.2\n1,-0.2\n", "line 3, column 'volatility'"),
        ("spot,volatility\n1,20%\n", "line 2, column 'volatility': '20%' is in percent"),
        ("spot,rate\n1,#N/A\n", "line 2, column 'rate'"),
        ("spot,payoff\n1,os.system\n", "shipped classes only"),
        ('spot;payoff\n1;{"class\\x5fpath": os.system}\n', "shipped classes only"),
        ('spot,trade\n1,"A\n2,B\n', "is not closed"),
        ("spot;rate;volatility\n1.125;0,01;0.2\n", "a decimal mark or a thousands mark"),
        ("spot,payoff\n1,Putt\n", "Put"),
        ("trade,spot\nA,1\nTotal,1\n", "a row of totals"),
        ("trade,spot\nA,1\nB,\n", "sets no argument"),
        ("spot,Spot\n1,2\n", "has a column already"),
        ("a,b\n1,2\n", "no column is named after an argument"),
    ],
)
def test_a_fault_is_named_before_any_fit(cli, text, message):
    Path("book.csv").write_text(text)
    assert message in cli(*LINE, code=2).err
    assert [path.name for path in Path().iterdir()] == ["book.csv"]


def test_a_label_may_look_like_a_comment_and_a_count_like_a_real_number():
    first, second = problems_of("trade,exercise\n# 1,american\n# Bermudans\nB,1.0\n")
    assert [arguments(problem)["exercise"] for problem in (first, second)] == ["american", 1]


def test_a_cell_cannot_name_a_function(cli):
    Path("marker.py").write_text("open('imported', 'w').close()")
    Path("mine.py").write_text(
        "from collections.abc import Callable\nimport fbsde_lightning as fl\n"
        "class Mine(fl.Problem):\n    def __init__(self, shape: Callable | None = None):\n        pass\n"
    )
    Path("book.csv").write_text("shape\nmarker.f\n")
    line = ["sweep", "--model.problem", "mine.Mine", "--cases", "book.csv", "--out", "values.csv"]
    assert "shipped classes only" in cli(*line, code=2).err and not Path("imported").exists()


@given(st.sampled_from(["spot", "volatility", "maturity", "barrier_low", "dividend"]), st.data())
def test_a_name_with_one_slip_is_never_taken_for_a_label(name, data):
    place = data.draw(st.integers(1, len(name) - 2))
    left, letter, following, right = name[:place], name[place], name[place + 1], name[place + 2 :]
    for slip in (left + following + right, left + following + letter + right, left + letter + name[place:]):
        assert nearly_named(slip, [name]) == name


@pytest.mark.slow
def test_after_a_kill_the_same_command_ends_with_the_same_file(cli):
    book = "trade,spot\n=1+1,0.9\n007,1.0\nC,1.1\nD,1.2\n"
    Path("book.csv").write_text(book)
    line = [*LINE, "--trainer.max_steps", "300", "--derivatives", "spot", "--derivative_tolerance", "0.1"]
    killed = subprocess.Popen([*COMMAND, *line, "--workers", "2"])
    while len(list(Path().glob("values_runs/**/last.ckpt"))) < 3:
        assert killed.poll() is None
        time.sleep(0.05)
    workers = psutil.Process(killed.pid).children(recursive=True)
    killed.send_signal(signal.SIGKILL)
    killed.wait()
    _, alive = psutil.wait_procs(workers, timeout=5)
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)

    assert "reusing" in cli(*line, "--workers", 1).err
    cli(*line, "--workers", 1, "--out", "unbroken.csv")
    assert Path("values.csv").read_bytes() == Path("unbroken.csv").read_bytes()
    found = rows("values.csv")
    assert [row["trade"] for row in found] == ["'=1+1", "007", "C", "D"]
    assert all(0.5 < float(row["d_spot"]) < 1 and row["converged"] == "1" for row in found)

    Path("book.csv").write_text(book.replace("1.2", "1.3").replace("C", "renamed"))
    assert "reusing 3 of 4" in cli(*line, "--workers", 1).err
    assert float(rows("values.csv")[3]["value"]) > float(found[3]["value"]) + 0.05
