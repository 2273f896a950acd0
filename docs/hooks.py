"""For MkDocs: formulas become MathML, which browsers set without a script, and the notebooks become pages."""

import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
_FORMULA = re.compile(r"^(?:```math|\$\$)\n(.*?)\n(?:```|\$\$)$", re.DOTALL | re.MULTILINE)


def _shown(output):
    data = output.get("data", {})
    if "image/png" in data:
        return f"![The figure that this cell draws](data:image/png;base64,{data['image/png'].strip()})"
    return f'```text title="Output"\n{"".join(output.get("text") or data["text/plain"]).rstrip()}\n```'


def _as_markdown(notebook):
    pieces = []
    for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        pieces.append(
            source.replace("../docs/", "") if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
        )
        pieces += map(_shown, cell.get("outputs", ()))
    return "\n\n".join([*pieces, f"This page is the notebook `examples/{notebook.name}`."])


def on_files(files, config):
    for notebook in sorted((ROOT / "examples").glob("*.ipynb")):
        files.append(File.generated(config, f"{notebook.stem}.md", content=_as_markdown(notebook)))
    changes = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=changes))
    return files


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"\]\(\.\./examples/(\w+)\.ipynb\)", r"](\1.md)", markdown)
    return _FORMULA.sub(lambda found: f'<div class="formula">{convert(found[1], display="block")}</div>', markdown)
