"""A study's tables as one Excel workbook."""

import io
import math
from numbers import Real

import numpy as np
import pandas as pd

from dahjax.report.phrases import Tables
from dahjax.report.tables import CAPTIONS

_ROWS_A_SHEET = 1_000_000  # Excel has 1,048,576


def workbook_of(tables: Tables) -> bytes:
    """A sheet of contents, then one for each table, with the numbers unrounded."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def cell(value: object) -> object:
        if pd.isna(value):
            return None
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, Real) and math.isfinite(value):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
        text.data_type = "s"  # or "=1+1" would be a formula, and "#N/A" an error
        text.font, text.quotePrefix = font, True
        return text

    contents = pd.DataFrame({"sheet": list(tables), "holds": [CAPTIONS[name] for name in tables]})
    book, bold, regular = Workbook(write_only=True), Font("Calibri", 11, b=True), Font("Calibri", 11)
    for name, table in {"contents": contents, **tables}.items():
        for part, start in enumerate(range(0, max(len(table), 1), _ROWS_A_SHEET), 1):
            sheet, font = book.create_sheet(name if part == 1 else f"{name} {part}"), bold
            sheet.freeze_panes = "A2"
            for place, (heading, column) in enumerate(table.head(50).items(), 1):
                texts = [heading, *(column if column.dtype.kind == "O" else ())]
                width = np.clip(max(len(str(text)) for text in texts) + 2, 10, 80)
                sheet.column_dimensions[get_column_letter(place)].width = int(width)
            sheet.append([cell(str(heading)) for heading in table.columns])
            font = regular
            for row in table.iloc[start : start + _ROWS_A_SHEET].itertuples(index=False):
                sheet.append([cell(value) for value in row])
    book.save(stream := io.BytesIO())
    return stream.getvalue()
