"""Reading a report without a browser."""

import html
import io
import re
from base64 import b64decode

import pandas as pd


def sections(page):
    return re.findall(r'<section id="(\w+)"', page)


def words(page):
    return html.unescape(page)


def table(page, name):
    """Return a table as the reader would save it."""
    (packed,) = re.findall(rf'download="{name}.csv" href="data:text/csv;base64,(.*?)"', page)
    return pd.read_csv(io.BytesIO(b64decode(packed)))


def outcomes(page):
    return dict(re.findall(r'>([^<>]+)</a>\s*<span class="outcome [\w-]+">(.*?)<', page))


def python_words(page):
    """Return the code in what a reader sees, outside the user's own names in quotes."""
    page = re.sub(r"<(script|style).*?</\1>", "", page, flags=re.S)
    text = re.sub("“.*?”", "", words(re.sub("<.*?>", " ", page, flags=re.S)))
    headings = " ".join(re.findall(r"<button.*?>(.*?)<", page))
    code = r"\b(?:adata|mf|sc)\.\w+|\w+=|\['|\b(?:None|True|False|NaN|nan)\b"
    return re.findall(code, text) + re.findall(r"\w+_\w+", headings)
