"""Compact summaries for terminals and notebooks."""

from html import escape

Rows = list[tuple[str, str]]


def text_table(title: str, rows: Rows) -> str:
    """Aligned label and value pairs under a title."""
    width = max(len(label) for label, _ in rows)
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])


def html_table(title: str, rows: Rows) -> str:
    """The same as an HTML table, with every string escaped."""
    left = ' style="text-align:left"'
    body = "".join(
        f"<tr><th{left}>{escape(label)}</th><td{left}>{escape(text)}</td></tr>"
        for label, text in rows
    )
    return f"<table><caption{left}><b>{escape(title)}</b></caption>{body}</table>"


def name_list(names: list[str], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
