"""The bytes of files that hold tables."""

import io
import zipfile

import openpyxl


def packed(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return packed(write)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in [["A survey"], [], list(rows), *rows.itertuples(index=False)]:
            sheet.append(list(row))
    return packed(book.save)
