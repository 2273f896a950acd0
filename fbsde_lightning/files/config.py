"""YAML in and out, with limits, and with the mistakes that PyYAML lets pass turned into errors."""

import re
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import InputError, shown
from .text import read_text

MAX_CONFIG_BYTES = 2 * 2**20
MAX_NESTING = 32
MAX_VALUES = 200_000


def _fault(problem: str, place: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=place.start_mark)


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise _fault(f"duplicate key {shown(key.value)}", key)
                seen.add(key.value)
        return dict(super().construct_mapping(node, deep))

    def construct_yaml_int(self, node: yaml.ScalarNode) -> int | str:
        # YAML 1.1 reads 050 as octal and 1:30 as ninety. Nobody means either.
        if re.fullmatch(r"[+-]?\d+", node.value):
            return int(node.value)
        return node.value if ":" in node.value else int(super().construct_yaml_int(node))


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_yaml_int)
# YAML 1.1 would read 1e3 and -.5 as text.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$")
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", _NUMBER, list("+-.0123456789"))


def _check_size(text: str) -> None:
    """Count values as aliases would expand them, without expanding any."""
    sizes: dict[str, float] = {}
    opened: list[tuple[str | None, float]] = []
    count = 0.0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            if event.anchor:
                # An alias inside its own anchor would never end.
                sizes[event.anchor] = float("inf")
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            if anchor:
                sizes[anchor] = count - before
        if isinstance(event, yaml.NodeEvent):
            count += sizes.get(event.anchor or "", 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_NESTING:
            raise _fault(f"nesting deeper than the limit of {MAX_NESTING}", event)
        if count > MAX_VALUES:
            raise _fault(f"more than the limit of {MAX_VALUES:,} values, with aliases expanded", event)


def parse_yaml(text: str, origin: str) -> Any:
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tabbed = re.match(r" *\t", (*text.split("\n"), "")[line])
        reason = "YAML is indented with spaces, not tabs" if tabbed else error.problem
        raise InputError(f"{origin}, line {line + 1}: {reason}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{origin}: {str(error).splitlines()[0]}") from None


def read_config(path: Path) -> dict[Any, Any]:
    # Text pasted from a web page is often indented with no-break spaces.
    config = parse_yaml(read_text(path, MAX_CONFIG_BYTES).replace("\xa0", " "), str(path))
    if config is None:
        raise InputError(f"{path}: the file is empty")
    if not isinstance(config, dict):
        raise InputError(f"{path}: a config is a mapping with keys such as 'model', got {shown(config)}")
    return config


class _Dumper(yaml.SafeDumper):
    def represent_list(self, data: Any) -> yaml.SequenceNode:
        flat = not any(isinstance(item, dict | list) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=flat)


_Dumper.add_representer(list, _Dumper.represent_list)
_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", _NUMBER, list("+-.0123456789"))


def dump_config(config: dict[str, Any]) -> str:
    return yaml.dump(config, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
