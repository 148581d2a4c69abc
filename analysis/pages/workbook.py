"""A sign-off sheet as an Excel workbook."""

import math
from collections.abc import Sequence
from pathlib import Path

from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell as ExcelCell
from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from ...disk import writing
from .signoff import SIGNATURE, SIGNERS, Cell, SheetTable, SignOff

_BOLD, _WRAPPED = Font(bold=True), Alignment(wrap_text=True, vertical="top")
_RULED, _RIGHT = Border(bottom=Side("thin")), Alignment(horizontal="right")
_TINTS = {"good": "D5EDE3", "mixed": "FBEBC0", "bad": "F9D5D0"}
_MARKED = PatternFill("solid", fgColor="FFF4CC")
_TEXT_WIDTHS = (16, 30, 22, 44)  # of the labels, and of the three columns that a sentence spans
_LINE_POINTS = 15


def _put(sheet: Worksheet, row: int, column: int, value: Cell) -> ExcelCell:
    """Text stays text, even if it looks like a formula."""
    if not isinstance(value, str):
        return sheet.cell(row, column, value)
    cell = sheet.cell(row, column, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value) or None)
    if value:
        cell.data_type, cell.quotePrefix = "s", value.startswith(("=", "+", "-", "@"))
    return cell


def _new_sheet(book: Workbook, name: str, widths: Sequence[float]) -> Worksheet:
    """One that prints a page wide."""
    sheet = book.create_sheet(name)
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    sheet.oddFooter.center.text = "&A, page &P of &N"
    return sheet


def _paragraphs(sheet: Worksheet, label: str, texts: Sequence[str]) -> None:
    """Add a label with its sentences beside it."""
    for number, text in enumerate(texts):
        row = sheet.max_row + 1
        first = _put(sheet, row, 1, "" if number else label)
        first.font, first.alignment = _BOLD, _WRAPPED
        _put(sheet, row, 2, text).alignment = _WRAPPED
        sheet.merge_cells(start_row=row, end_row=row, start_column=2, end_column=len(_TEXT_WIDTHS))
        # Excel does not fit a row to merged cells.
        lines = math.ceil(len(text) / sum(_TEXT_WIDTHS[1:]))
        sheet.row_dimensions[row].height = _LINE_POINTS * lines + 3


def _text_sheet(book: Workbook, name: str, title: str) -> Worksheet:
    sheet = _new_sheet(book, name, _TEXT_WIDTHS)
    sheet.sheet_view.showGridLines = False
    _put(sheet, 1, 1, title).font = Font(bold=True, size=15)
    return sheet


def _front(book: Workbook, signoff: SignOff) -> None:
    sheet = _text_sheet(book, "Sign-off", signoff.title)
    _paragraphs(sheet, "Status", [signoff.status])
    status = sheet.cell(sheet.max_row, 2)
    status.font, status.fill = _BOLD, PatternFill("solid", fgColor=_TINTS[signoff.tone])
    for label, fact in signoff.facts.items():
        _paragraphs(sheet, label, [fact])
    for heading, texts in signoff.topics.items():
        _paragraphs(sheet, heading, texts)
    top = sheet.max_row + 2
    for column, words in enumerate(SIGNATURE, 2):
        _put(sheet, top, column, words).font = _BOLD
    for row, role in enumerate(SIGNERS, top + 1):
        _put(sheet, row, 1, role).font = _BOLD
        sheet.row_dimensions[row].height = 2 * _LINE_POINTS
        for column in range(2, 2 + len(SIGNATURE)):
            sheet.cell(row, column).border = _RULED


def _table(book: Workbook, name: str, table: SheetTable) -> None:
    header, texts = table.as_text()
    columns = zip(([max(x.split(), key=len) for x in header]), *texts, strict=True)
    sheet = _new_sheet(book, name, [min(max(map(len, cells)), 50) + 4 for cells in columns])
    for column, words in enumerate(header, 1):
        cell = _put(sheet, 1, column, words)
        cell.font, cell.alignment, cell.border = _BOLD, _WRAPPED, _RULED
    for row, values in enumerate(table.rows):
        for column, value in enumerate(values):
            cell = _put(sheet, row + 2, column + 1, value)
            if header[column] in ("Today", "New"):
                cell.alignment = _RIGHT
            if (row, column) in table.marked:
                cell.font, cell.fill = _BOLD, _MARKED
    sheet.freeze_panes, sheet.auto_filter.ref, sheet.print_title_rows = (
        "B2",
        sheet.dimensions,
        "1:1",
    )


def write_workbook(signoff: SignOff, path: Path) -> None:
    """The page to sign, and then a sheet for each table that has rows, and for the notes."""
    book = Workbook()
    book.remove(book.worksheets[0])
    _front(book, signoff)
    tables = {
        "Network": signoff.network,
        "Inverters": signoff.inverters,
        "Strategies": signoff.ranking,
    }
    for name, table in tables.items():
        if table.rows:
            _table(book, name, table)
    if signoff.notes:
        _paragraphs(_text_sheet(book, "Notes", "Notes"), "", signoff.notes)
    with writing(path):
        book.save(path)
