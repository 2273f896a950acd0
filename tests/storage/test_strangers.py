"""No field of a checkpoint can import a module, reach jsonargparse, or open a file."""

import copy
import sys
from contextlib import suppress
from pathlib import Path

import jsonargparse
import pytest
import pytorch_lightning as pl
import torch
from helpers import ROOT

import fbsde_lightning as fl
from fbsde_lightning.cli import main
from fbsde_lightning.storage.building import parameters

pytestmark = [pytest.mark.rough, pytest.mark.filterwarnings("ignore")]
# YAML reads the escape as a dot.
HIDDEN = r'{"class_path": "marker\u002eMine"}'
PAYLOADS = [HIDDEN, "marker.Mine", {"class_path": "marker.Mine"}]


class Trained(Exception):
    pass


@pytest.fixture(autouse=True)
def marker(monkeypatch):
    Path("marker.py").write_text("open('imported', 'w').close()\nclass Mine: pass")
    sys.path.insert(0, str(Path.cwd()))
    parse = jsonargparse.ArgumentParser.parse_object

    def watched(parser, given, *others, **named):
        assert "marker" not in repr(given)
        return parse(parser, given, *others, **named)

    monkeypatch.setattr(jsonargparse.ArgumentParser, "parse_object", watched)
    yield
    assert not Path("imported").exists()


def released(name):
    return torch.load(ROOT / f"tests/data/{name}.ckpt", weights_only=True)


def fields(value, path=()):
    """The path to every entry. Of a list, and of the weights, the first stands for all."""
    keys = list(value) if isinstance(value, dict) else range(min(len(value), 1)) if isinstance(value, list) else ()
    for key in keys[:1] if path[-1:] in (("state_dict",), ("state",)) else keys:
        yield (*path, key)
        yield from fields(value[key], (*path, key))


def crafted(checkpoint, path, payload):
    inner = checkpoint = copy.deepcopy(checkpoint)
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = payload
    torch.save(checkpoint, "crafted.ckpt")
    return "crafted.ckpt"


def resume(path, monkeypatch):
    """Up to the first step, by which time all that is stored has been used. Returns the exit code, or 0 from there."""

    def stop(*_):
        raise Trained

    monkeypatch.setattr(fl.Solver, "training_step", stop)
    try:
        return main(["fit", "--ckpt_path", path, "--trainer.max_steps", "1000"])
    except Trained:
        return 0


@pytest.mark.parametrize("payload", PAYLOADS)
def test_no_trainer_option(payload, monkeypatch, capfd):
    checkpoint = released("format1/merton_global")
    options = dict.fromkeys(parameters(pl.Trainer), payload)
    assert resume(crafted(checkpoint, ("fbsde_lightning", "settings", "trainer"), options), monkeypatch) == 0
    assert "trainer.accelerator" in capfd.readouterr().err.partition("does not restore")[2]


@pytest.mark.parametrize("payload", PAYLOADS)
def test_none_of_our_fields_and_each_is_refused_plainly_or_harmless(payload, monkeypatch):
    checkpoint = released("format2/entropic_risk_refined")
    ours = [path for path in fields(checkpoint) if path[0] in ("fbsde_lightning", "NoiseDataModule", "callbacks")]
    codes = {path: resume(crafted(checkpoint, path, payload), monkeypatch) for path in ours}
    assert set(codes.values()) == {0, 2}
    assert codes["fbsde_lightning", "settings", "tolerance"] == codes["NoiseDataModule", "seed"] == 2


@pytest.mark.slow
def test_none_of_lightnings_fields(monkeypatch):
    checkpoint = released("format2/entropic_risk_refined")
    theirs = [path for path in fields(checkpoint) if path[0] != "fbsde_lightning"]
    for path in theirs:
        # Lightning may object to its own state in any way.
        with suppress(TypeError, ValueError, KeyError, AttributeError, RuntimeError):
            resume(crafted(checkpoint, path, HIDDEN), monkeypatch)
        assert not Path("imported").exists(), path


def test_no_instantiator():
    checkpoint = released("format1/merton_global")
    path = crafted(checkpoint, ("datamodule_hyper_parameters",), {"_instantiator": "marker.Mine"})
    with pytest.raises(ValueError, match="blocked"):
        fl.NoiseDataModule.load_from_checkpoint(path)


@pytest.mark.parametrize("name", ["profile", "standard_profile", "price_base", "prices"])
def test_no_file_is_opened(name):
    Path("private.csv").write_text("0.3\n" * 24)
    where = ("fbsde_lightning", "model", "init_args", "problem", "init_args", name)
    with pytest.raises(fl.InputError, match="may not open"):
        fl.load(
            crafted(
                released("format3/battery" if name == "prices" else "format3/smart_grid_tariff"), where, "private.csv"
            )
        )


@pytest.mark.parametrize("name", ["torch.fx.GraphModule", "torchmetrics.MeanMetric", "torch.jit.ScriptModule"])
def test_no_class_that_only_our_libraries_have_imported(name):
    where = ("fbsde_lightning", "model", "init_args", "value_network")
    with pytest.raises(fl.InputError, match="belongs to a library"):
        fl.load(crafted(released("format2/control"), where, {"class_path": name}))
