"""Findings and tables as HTML. Every piece of text is escaped, since names come from the user."""

from collections.abc import Sequence
from html import escape

from hmckit.diagnostics.checks import Finding

# No background or text colour is set, so that it suits light and dark themes.
_FINDINGS_STYLE = "border-left: 4px solid #d9822b; padding-left: 2em; max-width: 60em"


def paragraph(text: str) -> str:
    """A paragraph of plain text."""
    return f"<p>{escape(text)}</p>"


def findings_list(findings: Sequence[Finding]) -> str:
    """The findings as a list with a coloured edge, or an empty string if there are none."""
    items = "".join(f"<li><b>{escape(f.kind)}</b>: {escape(f.message)}</li>" for f in findings)
    return f'<ul style="{_FINDINGS_STYLE}">{items}</ul>' if items else ""


def table(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first row and first column are headings."""

    def cells(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    headings, *others = rows
    body = "".join(f"<tr>{cells('th', [name])}{cells('td', rest)}</tr>" for name, *rest in others)
    return f"<table><thead><tr>{cells('th', headings)}</tr></thead><tbody>{body}</tbody></table>"
