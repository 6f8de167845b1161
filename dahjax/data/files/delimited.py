"""A delimited text file as a grid of text: its encoding, its separator and its quotes."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from dahjax.data.files.libraries import check_rows
from dahjax.data.files.memory import check_room
from dahjax.data.findings import FILE_ROW, Findings, shown
from dahjax.errors import InputError
from dahjax.limits import MAX_ROWS

BYTE_ORDER_MARKS = {  # UTF-32's mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
# Other scripts read as cp1252 give runs of accented letters, or signs that Western text does not use.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÿŒœŠšŽž€£°µ±²³ªº§·«»\xa0\u2013\u2014\u2018-\u201e…]")
_PLAIN_HEADER = re.compile(rb"[A-Za-z]\w*(,[A-Za-z]\w*)+\r?\n")
_SHAPES = bytes(
    dict(zip(b"0123456789,\n", b"0111111111,,", strict=True)).get(byte, ord("?")) for byte in range(256)
)
# What reading and checking take at their peak.
_BYTES_A_NUMBER, _BYTES_A_CELL, _BYTES_A_CHARACTER = 40, 70, 6
_SAMPLE_ROWS = 200
_CHUNK_ROWS = 50_000
_MAX_COLUMNS = 32_767


def read_whole_numbers(path: Path) -> pd.DataFrame | None:
    """A CSV file of nothing but a header and whole numbers. It needs far less memory than text."""
    with path.open("rb") as file:
        header = file.readline(2**20)
        if not _PLAIN_HEADER.fullmatch(header):
            return None
        rows = commas = 0
        while block := file.read(2**24) + file.readline(2**20):
            # A leading zero or a long number is a code, which must stay text.
            shapes = (b"\n" + block).replace(b"\r\n", b"\n").translate(_SHAPES)
            coded = b",00" in shapes or b",01" in shapes or b"1" * 16 in shapes.replace(b"0", b"1")
            if coded or b"?" in shapes or not block.endswith(b"\n"):
                return None
            rows, commas = rows + block.count(b"\n"), commas + block.count(b",")
    names = header.decode().strip().split(",")
    if not rows or commas != rows * (len(names) - 1):
        return None
    check_rows(path.name, rows)
    check_room(path.name, rows * len(names) * _BYTES_A_NUMBER)
    try:
        table = pd.read_csv(path, header=None, skiprows=1, skip_blank_lines=False)
    except ValueError:  # rows of different lengths, which the reader of text names
        return None
    if table.shape != (rows, len(names)) or not table.notna().any(axis=1).all():
        return None
    return table.set_axis(names, axis=1).set_axis(pd.RangeIndex(2, rows + 2, name=FILE_ROW))


def read_delimited(
    path: Path, encoding: str | None, separator: str | None, findings: Findings
) -> tuple[pd.DataFrame, pd.Series, str]:
    """The cells, the number of fields in each row, and the separator. Rows are numbered from 1."""
    check_room(path.name, path.stat().st_size * _BYTES_A_CHARACTER)
    text = _decoded(path.read_bytes(), encoding, findings).lstrip("\ufeff").rstrip("\x1a")
    if text.count("\0") > len(text) / 20:
        raise InputError(f"{path.name} is not a text file. Give it its format's extension, or set encoding.")
    text = text.replace("\0", "")
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS + 1:
        raise InputError(f"{path.name} has more than {MAX_ROWS:,} rows, which is the limit.")
    if declared := _SEPARATOR_LINE.match(text):
        text, separator = text[declared.end() :], separator or declared[1]
    if separator is None:
        separator = _separator(text[:200_000])
    elif not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise InputError(f'separator is {separator!r}. Give one character, such as ";".')
    check_room(
        path.name, len(text) * _BYTES_A_CHARACTER + (text.count(separator) + text.count("\n")) * _BYTES_A_CELL
    )
    grid, lengths = _grid(text, separator, path.name)
    grid.index = pd.RangeIndex(1, len(grid) + 1, name=FILE_ROW)
    if not text.endswith(("\n", "\r")):
        _note_cut(grid, findings)
    return grid, pd.Series(lengths, index=grid.index), separator


def _note_cut(grid: pd.DataFrame, findings: Findings) -> None:
    """A file with no last line break may have broken off inside its last field, which nothing else shows."""
    *others, last = grid.iloc[-_SAMPLE_ROWS:, -1].fillna("").tolist()
    if any(len(other) > len(last) and other[:1].isdigit() for other in others) and not last[:1].isalpha():
        findings.note(
            f"{findings.source} ends in {shown(last)} with no line break. Check that it was not cut short."
        )


def _decoded(data: bytes, encoding: str | None, findings: Findings) -> str:
    marked = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    name = marked or encoding or _unmarked_utf16(data[:2000]) or "utf-8"
    try:
        return data.decode(name)
    except UnicodeDecodeError as error:
        position = error.start
    except (LookupError, TypeError, UnicodeError):
        raise InputError(f'encoding is {encoding!r}. Give a name such as "utf-8" or "cp1252".') from None
    before = data[:position].decode(name, "replace")
    line = 1 + max(before.count("\n"), before.count("\r"))
    western = data.decode("cp1252", "replace")
    example = shown(re.split(r"[\r\n,;\t]", western[position : position + 40])[0])
    partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    if marked or encoding or partly_utf8 or _NOT_WESTERN.search(western):
        raise InputError(
            f"{findings.source}: line {line} is not {name} text (byte {data[position]:#x}). Save the file "
            'as UTF-8, or set encoding, such as "cp1252" (Western), "cp1251" (Cyrillic) or "gbk" (Chinese).'
        )
    findings.note(
        f"{findings.source} is not UTF-8 and was read as cp1252, which gives {example} in line {line}. "
        "Set encoding if that is wrong."
    )
    return western


def _unmarked_utf16(start: bytes) -> str | None:
    for offset, name in enumerate(["utf-16-be", "utf-16-le"]):
        zeros, others = start[offset::2].count(0), start[1 - offset :: 2].count(0)
        if zeros > 0.4 * len(start) and others < 0.1 * len(start):
            return name
    return None


def _separator(sample: str) -> str:
    """The separator that gives the most rows one same number of fields."""
    for candidates in (",;\t|", " "):
        scores = {candidate: _regularity(sample, candidate) for candidate in candidates}
        best = max(scores, key=scores.__getitem__)
        if scores[best][0]:
            return best
    return ","


def _regularity(sample: str, separator: str) -> tuple[int, int]:
    lines = io.StringIO(sample[: csv.field_size_limit()], newline="")
    rows = islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), _SAMPLE_ROWS)
    widths = Counter(len(row) for row in rows if row)
    count, width = max(((count, width) for width, count in widths.items() if width > 1), default=(0, 0))
    return (count, width) if count > widths[1] / 4 else (0, 0)


def _grid(text: str, separator: str, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    # A quote that is never closed would swallow the rest of the file, so a last marker row must survive.
    lines = io.StringIO(text + ("" if text.endswith(("\n", "\r")) else "\n") + "end", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    chunks = []
    lengths: list[int] = []
    try:
        while rows := list(islice(reader, _CHUNK_ROWS)):
            lengths += map(len, rows)
            width, last = max(map(len, rows)), rows[-1]
            if width > _MAX_COLUMNS:
                raise InputError(f"{name} has more than {_MAX_COLUMNS:,} columns, which is the limit.")
            padded = [row if len(row) == width else row + [""] * (width - len(row)) for row in rows]
            chunks.append(pd.DataFrame(padded, dtype=object))
    except csv.Error:
        raise InputError(
            f"{name} has a field that is still open at line {reader.line_num}. Close the quote before it."
        ) from None
    if last != ["end"]:
        raise InputError(
            f"{name}: row {len(lengths)} opens a quote that is never closed. Close or remove it."
        )
    return pd.concat(chunks, ignore_index=True).iloc[:-1], np.array(lengths[:-1])
