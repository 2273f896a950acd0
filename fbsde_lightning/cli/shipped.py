"""`configs`: the shipped configs."""

from pathlib import Path

from ..core.errors import InputError, unknown
from ..files.text import write_text
from .options import Options


def shipped_configs() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel holds them inside the package, and a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    paths = sorted(folder.rglob("*.yaml"), key=lambda path: (len(path.parts), path.with_suffix("")))
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in paths}


def configs(arguments: list[str]) -> int:
    parser = Options()
    parser.add_argument("name", nargs="?")
    parser.add_argument("--out", type=Path)
    options, _ = parser.read(arguments)
    found = {name: path.read_text(encoding="utf-8") for name, path in shipped_configs().items()}
    if options.name is None:
        if options.out is not None:
            raise InputError("name the config to write, as in: configs merton --out merton.yaml")
        width = max(map(len, found))
        print("\n".join(f"{name:<{width}}  {text.splitlines()[0].lstrip('# ')}" for name, text in found.items()))
        return 0
    name = options.name.removeprefix("configs/").removesuffix(".yaml")
    if name not in found:
        raise unknown("config", name, found)
    if options.out is None:
        print(found[name], end="")
        return 0
    path = options.out / f"{Path(name).name}.yaml" if options.out.is_dir() else options.out
    if path.exists():
        raise InputError(f"{path} already exists")
    write_text(path, found[name])
    print(f"Wrote {path}. Run it with: fbsde-lightning fit --config {path}")
    return 0
