"""An argument of the wrong type gets one plain line."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fbsde_lightning as fl
from fbsde_lightning.storage.building import parameters, shipped

CLASSES = [cls for cls in shipped().values() if issubclass(cls, fl.Problem | fl.Payoff) and cls is not fl.Problem]
ARGUMENTS = [(cls, name) for cls in CLASSES for name in parameters(cls)]


@settings(max_examples=400)
@given(st.sampled_from(ARGUMENTS), st.sampled_from(["abc", ["abc"], {"abc": 1}, [[["abc"]]], fl.Put]))
def test_no_wrong_type_gets_a_traceback(argument, value):
    cls, name = argument
    try:
        cls(**{name: value})
    except fl.InputError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("maturity", "1y", "maturity must be a number, such as 1.0; got '1y'"),
        ("knock_in", "down", "knock_in must be true or false; got 'down'"),
        ("cash_dividends", 2.0, "a list of [time, value] pairs or a mapping, such as [[0.5, 0.02]]; got 2.0"),
    ],
)
def test_python_and_a_config_say_the_same(cli, name, value, message):
    with pytest.raises(fl.InputError) as refused:
        fl.Merton(**{name: value})
    assert message in str(refused.value)
    assert message in cli("fit", "--model.problem", "Merton", f"--model.problem.{name}", repr(value), code=2).err


def test_what_a_release_took_is_still_taken_but_for_a_no_that_counts_as_yes():
    assert fl.Heston(dividend=[0.02]).reference() == fl.Heston(dividend=0.02).reference()
    assert fl.BlackScholes(exercise=None).reference() == fl.BlackScholes().reference()
    assert fl.Autocallable(issuer_call="yes").issuer_call
    with pytest.raises(fl.InputError, match="must be true or false"):
        fl.Autocallable(issuer_call="no")


def test_arrays_tensors_and_tuples_stand_for_lists_and_numbers():
    for spot in (np.array([1.0, 1.1]), torch.tensor([1.0, 1.1]), (1, np.float32(1.1))):
        assert fl.Merton(spot=spot, maturity=np.int64(2), payoff=fl.MaxCall()).dim == 2


def test_a_users_own_annotations_are_not_enforced():
    class Loose(fl.Problem):
        def __init__(self, level: int = 0):
            super().__init__(initial_state=0.0)
            self.level = level

    assert Loose("high").level == "high"
