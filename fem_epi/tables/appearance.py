"""What a workbook shows and calamine does not tell: dates that show as months, and merged cells of .ods."""

import re
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

Cell = tuple[int, int]  # its row and column, from 0
_MONTH_AND_YEAR = "17"  # the built-in format mmm-yy
_MOST_REPEATS = 20_000  # more than any sheet has columns


@dataclass
class Appearance:
    """`merged` has the first and the last cell of each merged range, and `months` the dates with no day."""

    merged: list[tuple[Cell, Cell]] = field(default_factory=list)
    months: set[Cell] = field(default_factory=set)


def appearances(path: Path, sheets: Collection[str]) -> dict[str, Appearance]:
    """Returns the appearance of each named sheet. The binary formats .xls and .xlsb tell nothing."""
    found = {name: Appearance() for name in sheets}
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "content.xml" in archive.namelist():
                _read_ods(archive, found)
            elif {"xl/styles.xml", "xl/workbook.xml"} <= set(archive.namelist()):
                _read_xlsx(archive, found)
    return found


def _elements(archive: zipfile.ZipFile, member: str, *tags: str) -> Iterator[ElementTree.Element]:
    """Yields each element with one of the tags as it ends, and then forgets what it holds."""
    with archive.open(member) as stream:
        for _, element in ElementTree.iterparse(stream):
            if _local(element.tag) in tags:
                yield element
                element.clear()


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _read_xlsx(archive: zipfile.ZipFile, found: dict[str, Appearance]) -> None:
    if not (styles := _month_styles(archive)):
        return
    links = _elements(archive, "xl/_rels/workbook.xml.rels", "Relationship")
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in map(_attributes, _elements(archive, "xl/workbook.xml", "sheet")):
        if sheet["name"] not in found:
            continue
        member, row = str(PurePosixPath("xl", targets[sheet["id"]])).lstrip("/"), -1
        for line in _elements(archive, member, "row"):
            row, column = int(line.get("r", row + 2)) - 1, -1
            for cell in line:
                letters = cell.get("r", "").rstrip("0123456789")
                number = sum((ord(letter) - 64) * 26**at for at, letter in enumerate(reversed(letters)))
                column = number - 1 if letters else column + 1
                if cell.get("s") in styles:
                    found[sheet["name"]].months.add((row, column))


def _month_styles(archive: zipfile.ZipFile) -> set[str]:
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats = {_MONTH_AND_YEAR}
    for each in styles.iterfind("{*}numFmts/{*}numFmt"):
        code = re.sub(r'"[^"]*"|\[[^]]*]|\\.', "", each.get("formatCode", "")).lower()
        if "y" in code and "m" in code and "d" not in code:
            formats.add(each.get("numFmtId", ""))
    used = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(index) for index, style in used if style.get("numFmtId") in formats}


def _read_ods(archive: zipfile.ZipFile, found: dict[str, Appearance]) -> None:
    sheet, row = Appearance(), 0
    for element in _elements(archive, "content.xml", "table-row", "table"):
        if _local(element.tag) == "table":
            if (name := _attributes(element).get("name")) in found:
                found[name] = sheet
            sheet, row = Appearance(), 0
            continue
        column, rows = 0, int(_attributes(element).get("number-rows-repeated", 1))
        for cell in element:
            own = _attributes(cell)
            columns = int(own.get("number-columns-repeated", 1))
            if (height := int(own.get("number-rows-spanned", 1))) > 1:
                sheet.merged.append(((row, column), (row + height - 1, column)))
            if "date-value" in own and _shows_month("".join(cell.itertext()), own["date-value"]):
                repeats = range(min(rows * columns, _MOST_REPEATS))
                sheet.months.update((row + at // columns, column + at % columns) for at in repeats)
            column += columns
        row += rows


def _shows_month(text: str, date: str) -> bool:
    """Whether the text of an ISO `date` has two parts, of which one is its year and not its day."""
    parts = re.findall(r"\d+|[^\W\d]+", text)
    return len(parts) == 2 and (date[:4] in parts or (date[2:4] in parts and date[2:4] != date[8:10]))
