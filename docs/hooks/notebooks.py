"""Add a page to the site for each notebook, made from its saved outputs. Nothing is run."""

import base64
import json
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

FOLDER = Path(__file__).parents[2] / "notebooks"
# Links are written as they work in the repository, where notebooks/ lies beside docs/.
LINK_TO_NOTEBOOK = re.compile(r"\]\(\.\./((?:\.\./)*notebooks/[\w-]+)\.ipynb\)")


def output_as_markdown(output: dict[str, Any], name: str, images: dict[str, bytes]) -> str:
    """Return one output of a cell as Markdown, and add any plot to `images`."""
    data = output.get("data", {})
    if "image/png" in data:
        file_name = f"{name}-{len(images) + 1}.png"
        images[file_name] = base64.b64decode("".join(data["image/png"]))
        return f"![The plot that the code above draws]({file_name})"
    if "text/html" in data:
        return f"<div>{''.join(data['text/html'])}</div>"
    text = "".join(output.get("text") or data.get("text/plain", ""))
    return f"```{{.text .no-copy}}\n{text.rstrip()}\n```" if text else ""


def notebook_as_markdown(path: Path) -> tuple[str, dict[str, bytes]]:
    """Return a notebook's page, and its plots by file name."""
    images: dict[str, bytes] = {}
    parts = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            parts.append(f"```python\n{source}\n```")
            parts += [output_as_markdown(output, path.stem, images) for output in cell["outputs"]]
        else:
            parts.append(source.replace("](../docs/", "](../"))
    parts.append(f"To run this page yourself, open `notebooks/{path.name}` in a clone of hmckit.")
    return "\n\n".join(parts), images


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(FOLDER.glob("*.ipynb")):
        page, images = notebook_as_markdown(path)
        for name, content in {f"{path.stem}.md": page, **images}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return LINK_TO_NOTEBOOK.sub(r"](\1.md)", markdown)
