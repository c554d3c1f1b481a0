"""A document on the terminal."""

from geokalman.report.document import Document, Table


def _aligned(table: Table) -> list[str]:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def render(document: Document) -> str:
    paragraphs = [
        [f"{document.title}: {document.subtitle}"] if document.subtitle else [],
        [document.headline, *(f"  {statement}" for statement in document.statements)],
        *(_aligned(part) if isinstance(part, Table) else [part] for part in document.overview),
        [document.assumption] if document.assumption else [],
        [*(f"Note: {note}" for note in document.notes), *document.remarks],
        [f"Warning: {warning}" for warning in document.warnings],
    ]
    return "\n\n".join("\n".join(map(printable, lines)) for lines in paragraphs if lines)


def printable(line: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in line)
