"""All tables as one HTML page that needs no other file."""

import base64
from collections.abc import Mapping
from html import escape
from importlib.resources import files

from jpegmend.data_prep.pictures import encode
from jpegmend.data_prep.records import Record
from jpegmend.experiments.tables.figures import Figure
from jpegmend.experiments.tables.text import LEGEND, grid, notes


def to_html(results: Record, plots: Mapping[str, bytes], figures: list[Figure]) -> str:
    style = (files("jpegmend.experiments.tables") / "page.css").read_text("utf-8")
    title = f"jpegmend: results of the {escape(results['facts']['profile'])} profile"
    facts = "".join(
        f"<dt>{escape(key.capitalize())}</dt><dd>{escape(value)}</dd>"
        for key, value in results["facts"].items()
    )
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{style}</style>\n<h1>{title}</h1>",
        f'<p class="caveat">{escape(" ".join(results["caveats"]))}</p>',
        f"<dl>{facts}</dl>\n<p>{escape(LEGEND)}</p>",
    ]
    for table in results["tables"]:
        parts.append(f"<h2>{escape(table['title'])}</h2>")
        parts += [f"<p>{escape(note)}</p>" for note in notes(table)]
        parts.append(_table(table))
        if plot := plots.get(table["name"]):
            parts.append(_image("svg+xml", plot, "This table's figures against the bit error rate"))
        if plot := plots.get(f"{table['name']}_learning"):
            parts.append(_image("svg+xml", plot, "Learning curves: validation PSNR by step"))
        for figure in (figure for figure in figures if figure.table == table["name"]):
            picture = _image("jpeg", encode(figure.sheet, quality=90), figure.title)
            caption = f"{figure.title}, on the first test file. The marked part is enlarged below."
            parts.append(f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>")
    return "\n".join(parts) + "\n</html>\n"


def _table(table: Record) -> str:
    heading, *rows = grid(table)
    first_of_paper = len(heading) - len(table["paper_columns"])

    def line(texts: list[str], tag: str) -> str:
        cells = [f"<th>{escape(texts[0])}</th>"]
        for place, text in enumerate(texts[1:], 1):
            kind = ' class="paper"' if place >= first_of_paper else ""
            figures, bracket, counts = escape(text).partition(" (")
            remark = f" <small>({counts}</small>" if bracket else ""
            cells.append(f"<{tag}{kind}>{figures}{remark}</{tag}>")
        return f"<tr>{''.join(cells)}</tr>\n"

    body = "".join(line(row, "td") for row in rows)
    return f'<div class="wide"><table><thead>{line(heading, "th")}</thead>{body}</table></div>'


def _image(kind: str, content: bytes, description: str) -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'
