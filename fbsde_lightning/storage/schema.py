"""What each field of a stranger's checkpoint may hold.

Text is the danger: jsonargparse reads any string as YAML, and imports the class that it then names. So stored text
is either one of a closed set of words, or a class's name for `find_class`, or an argument of that class.
"""

import re
from typing import Any

from torch import Tensor


class _Whole(dict[str, object]):
    """The form of a mapping that must have all of these keys."""


_NUMBER = (int, float)
# A form is a type, None, a tuple of alternatives, a list of one form for every item, or a dict of optional keys.
_ENTRY = {
    "format": int,
    "first_format": int,
    "version": str,
    "model": _Whole(class_path=str, init_args=dict),
    "cycle": (None, [int]),
    "rate": (None, *_NUMBER),
    "stage": _Whole(knots=[_NUMBER], counts=[int], batch_factor=int),
    "recovery": {"returns": int, "_kept": [[Tensor]], "_worst": (None, Tensor), "_looks": int}
    | dict.fromkeys(("_typical", "_start", "_best"), _NUMBER),
    "lookahead": {"number": int, "weights": [Tensor]},
    "settings": {"trainer": dict, "world_size": int}
    | dict.fromkeys(("tolerance", "predict_tolerance"), (None, *_NUMBER)),
}
_LIGHTNING = {
    "epoch": int,
    "global_step": int,
    "pytorch-lightning_version": re.compile(r"\d+(\.\d+)*[\w.+]*"),
    "state_dict": _Whole({"value.scale": Tensor}),
    "optimizer_states": [{"state": dict, "param_groups": [dict]}],
    "lr_schedulers": [dict],
    "loops": dict,
    "hyper_parameters": dict,
    "NoiseDataModule": _Whole(batch_size=(None, int), seed=int, stratified=int),
    "callbacks": {
        "Monitor": _Whole(seconds=_NUMBER, history=[[_NUMBER]]),
        "Pursuit": _Whole(tolerance=_NUMBER, rounds=[[(str, *_NUMBER)]]),
    },
}
# The Trainer options that a resume takes over. None of these forms can name a class or a place to write.
_TRAINER = {
    "accelerator": (None, re.compile("auto|cpu|gpu|cuda")),
    "strategy": re.compile("ddp(_spawn|_fork|_notebook)?(_find_unused_parameters_(true|false))?"),
    "devices": (int, [int], re.compile(r"auto|-1|[\d, ]+")),
    "deterministic": (None, bool, re.compile("warn")),
    "gradient_clip_algorithm": (None, re.compile("norm|value")),
    "enable_progress_bar": (None, bool),
    **dict.fromkeys(("gradient_clip_val", "limit_val_batches", "val_check_interval"), (None, *_NUMBER)),
    **dict.fromkeys(("num_nodes", "max_steps", "log_every_n_steps", "accumulate_grad_batches"), (None, *_NUMBER)),
}


def _misfit(value: object, form: object, where: str) -> str | None:
    """The name of the first field that does not have its form."""
    if isinstance(form, tuple):
        return where if all(_misfit(value, option, where) for option in form) else None
    if isinstance(form, dict) and isinstance(value, dict):
        if isinstance(form, _Whole) and not form.keys() <= value.keys():
            return where
        inner = (_misfit(value[key], form[key], f"{where}.{key}") for key in form if key in value)
        return next(filter(None, inner), None)
    if isinstance(form, list) and isinstance(value, list | tuple):
        return where if any(_misfit(item, form[0], where) for item in value) else None
    if isinstance(form, re.Pattern):
        return None if isinstance(value, str) and form.fullmatch(value) else where
    fits = isinstance(value, form) if isinstance(form, type) else form is None and value is None
    return None if fits else where


def damaged_field(checkpoint: dict[str, Any], key: str) -> str | None:
    """The first field that holds what no release writes. Our own entry is under `key`."""
    found = _misfit(checkpoint, _LIGHTNING | {key: _ENTRY}, "checkpoint")
    return found and found.removeprefix("checkpoint.")


def restorable_options(recorded: dict[Any, Any]) -> dict[str, Any]:
    """Those of the recorded Trainer options that are safe to use. A number that a config had quoted is a number."""
    options = {}
    for name, form in _TRAINER.items():
        value = recorded.get(name)
        if isinstance(value, str) and value.isdecimal():
            value = int(value)
        if name in recorded and not _misfit(value, form, name):
            options[name] = value
    if recorded.get("logger") is False:
        options["logger"] = False
    return options
