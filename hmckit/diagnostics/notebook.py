"""Findings and tables as HTML. Every piece of text is escaped, since names come from the user."""

from collections.abc import Sequence
from html import escape

from hmckit.diagnostics.checks import Finding

# No background or text colour is set, so that it suits light and dark themes.
_FINDINGS = "border-left: 4px solid #d9822b; padding-left: 2em; max-width: 60em"


def paragraph(text: str) -> str:
    """Plain text."""
    return f"<p>{escape(text)}</p>"


def findings_list(findings: Sequence[Finding]) -> str:
    """A marked list, or nothing."""
    items = "".join(f"<li><b>{escape(f.kind)}</b>: {escape(f.message)}</li>" for f in findings)
    return f'<ul style="{_FINDINGS}">{items}</ul>' if items else ""


def table(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first row and first column are headings."""

    def cells(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{cells('th', row[:1])}{cells('td', row[1:])}</tr>" for row in rows[1:])
    return f"<table><thead><tr>{cells('th', rows[0])}</tr></thead><tbody>{body}</tbody></table>"
