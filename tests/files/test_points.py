from pathlib import Path

import openpyxl
import pytest

import fbsde_lightning as fl
from fbsde_lightning.files.points import Wanted, read_points


def states(text):
    Path("points.csv").write_text(text)
    return list(read_points(Path("points.csv"), [Wanted(["x"])]).numbers.values())[1]


def test_a_label_that_looks_like_a_comment_is_a_point_and_a_comment_is_none():
    assert states("label,t,x\n1,0.5,1\n# 2,0.5,2\n3,0.5,3\n") == [1, 2, 3]
    assert states("t,x\n0.5,1\n# 0.5,2\n0.5,3\n") == [1, 3]
    assert states("label,t,x\n1,0.5,1\n# the second desk\n3,0.5,3\n") == [1, 3]


@pytest.mark.parametrize("row", ["Subtotal,0.2,9", "Desk A Total,0.3,3", "Zwischensumme,0,0", "Average,0.15,1.5"])
def test_a_subtotal_is_refused(row):
    with pytest.raises(fl.InputError, match=r"line 4.*totals"):
        states(f"label,t,x\na,0.1,1\nb,0.2,2\n{row}\nc,0.1,5\n")


def test_a_point_may_be_called_mean_or_total():
    assert states("label,t,x\nlow,0.1,1\nmean,0.1,2\nTotal return swap,0.1,7\nhigh,0.1,3\n") == [1, 2, 7, 3]


def test_a_formula_that_was_never_calculated_is_refused():
    book = openpyxl.Workbook()
    for row in [("t", "x"), (0.1, 1), *((f"=A{line}+0.1", f"=B{line}+1") for line in range(2, 6))]:
        book.active.append(row)
    book.save("points.xlsx")
    with pytest.raises(fl.InputError, match=r"line 3.*never been calculated"):
        read_points(Path("points.xlsx"), [Wanted(["x"])])
