"""The smallest .xlsx and .ods files that hold some rows."""

import datetime as dt
import zipfile
from typing import NamedTuple
from xml.sax.saxutils import escape

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
PACKAGE = "http://schemas.openxmlformats.org/package/2006/relationships"
OPEN = "urn:oasis:names:tc:opendocument:xmlns"


class Month(dt.date):
    """A date that shows as its year and month."""


class Merged(NamedTuple):
    """A cell that is merged with the one below it."""

    value: object


def write_workbook(path, **sheets):
    files = _xlsx(sheets) if path.suffix == ".xlsx" else _ods(sheets)
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return path


def _xlsx(sheets):
    def cell(place, value):
        if isinstance(value, Merged):
            merged.append(f'<mergeCell ref="{place}:{place[0]}{int(place[1:]) + 1}"/>')
            return cell(place, value.value)
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
        if isinstance(value, dt.date):
            style = 1 + isinstance(value, Month)
            return f'<c r="{place}" s="{style}"><v>{(value - dt.date(1899, 12, 30)).days}</v></c>'
        return f'<c r="{place}"><v>{value}</v></c>'

    files, listed, linked = {}, "", ""
    for number, (name, rows) in enumerate(sheets.items(), start=1):
        listed += f'<sheet name="{name}" sheetId="{number}" r:id="s{number}"/>'
        linked += (
            f'<Relationship Id="s{number}" Type="{RELATIONS}/worksheet" Target="worksheets/{number}.xml"/>'
        )
        merged = []
        body = "".join(
            f'<row r="{line}">{"".join(cell(f"{chr(65 + at)}{line}", v) for at, v in enumerate(row))}</row>'
            for line, row in enumerate(rows, start=1)
        )
        files[f"xl/worksheets/{number}.xml"] = (
            f'<worksheet xmlns="{MAIN}"><sheetData>{body}</sheetData>'
            f"<mergeCells>{''.join(merged)}</mergeCells></worksheet>"
        )
    book = f'<Relationship Id="b" Type="{RELATIONS}/officeDocument" Target="xl/workbook.xml"/>'
    styles = '<numFmts><numFmt numFmtId="164" formatCode="yyyy\\-mm"/></numFmts>'
    styles += '<cellXfs><xf numFmtId="0"/><xf numFmtId="14"/><xf numFmtId="164"/></cellXfs>'
    sheet_list = f"<sheets>{listed}</sheets>"
    return files | {
        "_rels/.rels": f'<Relationships xmlns="{PACKAGE}">{book}</Relationships>',
        "xl/workbook.xml": f'<workbook xmlns="{MAIN}" xmlns:r="{RELATIONS}">{sheet_list}</workbook>',
        "xl/_rels/workbook.xml.rels": f'<Relationships xmlns="{PACKAGE}">{linked}</Relationships>',
        "xl/styles.xml": f'<styleSheet xmlns="{MAIN}">{styles}</styleSheet>',
    }


def _ods(sheets):
    def cell(value):
        if isinstance(value, Merged):
            return cell(value.value).replace(" ", ' table:number-rows-spanned="2" ', 1)
        if isinstance(value, str):
            text = f"<text:p>{escape(value)}</text:p>"
            return f'<table:table-cell office:value-type="string">{text}</table:table-cell>'
        kind = '"date" office:date-value' if isinstance(value, dt.date) else '"float" office:value'
        text = f"<text:p>{value:%b %y}</text:p>" if isinstance(value, Month) else ""
        return f'<table:table-cell office:value-type={kind}="{value}">{text}</table:table-cell>'

    body = ""
    for name, rows in sheets.items():
        lines = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
        body += f'<table:table table:name="{name}">{lines}</table:table>'
    spaces = " ".join(f'xmlns:{name}="{OPEN}:{name}:1.0"' for name in ("office", "table", "text"))
    return {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": f'<manifest:manifest xmlns:manifest="{OPEN}:manifest:1.0"/>',
        "content.xml": f"<office:document-content {spaces}><office:body><office:spreadsheet>{body}"
        "</office:spreadsheet></office:body></office:document-content>",
    }
