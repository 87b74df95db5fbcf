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
