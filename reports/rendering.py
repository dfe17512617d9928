"""Fill the templates. Every value is escaped for the template's format, so text stays text."""

import re
from typing import Any

import jinja2


class Verbatim(str):
    """Markdown that needs no escaping."""


def _escape_markdown(value: Any) -> str:
    if isinstance(value, Verbatim):
        return value
    # An underscore between letters is plain text already, and names read better without a backslash.
    return re.sub(r"([\\`*\[\]<>|&~$]|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(str(value).splitlines()))


def _code_block(text: str) -> Verbatim:
    return Verbatim("\n".join(f"    {line}" for line in text.splitlines()))


def _markdown_table(table: Any) -> Verbatim:
    rows = [table.header, ["---"] * len(table.header), *table.rows]
    return Verbatim("\n".join(f"| {' | '.join(map(_escape_markdown, row))} |" for row in rows))


def render(template: str, **values: Any) -> str:
    is_html = template.endswith(".html")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gbflow.reports"),
        autoescape=is_html,
        finalize=None if is_html else _escape_markdown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(code=_code_block, table=_markdown_table, commas="{:,}".format)
    return environment.get_template(template).render(values)
