"""The direction of imports, and no reaching into another object's private members."""

import ast
import re

import pytest
from helpers import ROOT

from fbsde_lightning.equation.coefficients import SIGNATURES

PACKAGE = ROOT / "fbsde_lightning"
# Each folder may import those before it.
ORDER = [
    "core", "files", "storage", "noise", "equation", "simulation", "networks", "optim", "model", "estimation",
    "solvers", "reports", "training", "solution", "runs", "sweeps", "problems", "cli", "smart_grid",
]  # fmt: skip

FILES = sorted(path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE)
NAMED_TUPLE = {"_replace", "_make", "_fields", "_asdict"}


def imports_at_run_time(path):
    """A type may be named ahead of its place."""
    statements = ast.parse(path.read_text(encoding="utf-8")).body
    running = [item for item in statements if not ast.unparse(item).startswith("if TYPE_CHECKING")]
    return [node for item in running for node in ast.walk(item)]


def test_every_folder_has_its_place():
    assert {path.relative_to(PACKAGE).parts[0] for path in FILES} == set(ORDER)


@pytest.mark.parametrize("folder", ORDER)
def test_imports_run_one_way(folder):
    allowed = {*ORDER[: ORDER.index(folder) + 1], "_version"}
    for path in (PACKAGE / folder).rglob("*.py"):
        here = path.relative_to(PACKAGE).parts[:-1]
        for node in imports_at_run_time(path):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = [*here[: len(here) - node.level + 1], *(node.module or node.names[0].name).split(".")]
                assert target[0] in allowed, f"{path.name} imports {'.'.join(target)}"
                assert not any(name.name.startswith("_") and not name.name.endswith("__") for name in node.names), path


def test_private_members_stay_with_their_object():
    for path in FILES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            private = isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__")
            if private and node.attr not in NAMED_TUPLE:
                assert ast.unparse(node.value) in ("self", "cls", "super()", "torch", "os"), (
                    f"{path.name}: {ast.unparse(node)}"
                )


def test_no_private_member_is_reached_by_its_name():
    """Only what `lightning_private` hands out may be, so that each use of Lightning's inner state can be found."""
    for path in FILES:
        reached = re.findall(
            r"""(?:vars\((?!self\))\w+\)(?:\[|\.\w+\()|getattr\(\w+, )["']?_[a-z]\w*""", path.read_text("utf-8")
        )
        # torch.compile gives no public way to the module that it wraps.
        assert all("_orig_mod" in use for use in reached), f"{path.name}: {reached}"


def test_tests_mirror_the_folders():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert {str(folder) for folder in folders if not (PACKAGE / folder).is_dir()} == {"docs"}


def test_each_folders_docstring_names_its_files():
    for path in FILES:
        name = path.parent.name + "/" if path.stem == "__init__" else path.name
        folder = path.parents[path.stem == "__init__"]
        if folder != PACKAGE:
            assert f"`{name}`" in ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))), path


@pytest.mark.parametrize(
    ("pattern", "home"),
    [
        (r"Trainer\(\*", "trainer.py"),
        (r"signal\.signal\(", "signals.py"),
        (r"(?<!np)\.cumsum\(|(?<!np)\.median\(\w", "deterministic.py"),
    ],
)
def test_it_is_done_in_one_place(pattern, home):
    assert [path.name for path in FILES if re.search(pattern, path.read_text("utf-8"))] == [home]


def test_the_numerics_call_no_coefficient_directly():
    direct = re.compile(rf"problem\.({'|'.join(SIGNATURES.keys() - {'exact_value'})})\(")
    numerics = [path for path in FILES if path.relative_to(PACKAGE).parts[0] not in ("problems", "smart_grid")]
    assert not [path.name for path in numerics if direct.search(path.read_text("utf-8"))]
