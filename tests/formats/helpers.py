"""Short views of a conversion, and small workbooks."""

import io
from typing import NamedTuple
from xml.sax.saxutils import escape
from zipfile import ZIP_DEFLATED, ZipFile

_OFFICE = "http://schemas.openxmlformats.org"
_MAIN = f'xmlns="{_OFFICE}/spreadsheetml/2006/main"'
_LINKS = f"{_OFFICE}/officeDocument/2006/relationships"
_STYLES = {"h:mm:ss": 21, "[h]:mm:ss": 46, "date": 22}


def jobs(conversion):
    return {
        job.name: (job.release, {subjob.cluster: subjob.durations() for subjob in job.subjobs})
        for job in conversion.workload.jobs
    }


def machines(conversion):
    return {cluster.name: cluster.machines for cluster in conversion.workload.clusters}


def said(conversion):
    return "\n".join(conversion.notes)


class Cell(NamedTuple):
    content: str  # XML
    attributes: str = ""


def timed(days, style):
    return Cell(f"<v>{days}</v>", f's="{list(_STYLES).index(style) + 1}"')


def xlsx(*, hidden=(), shared="", **sheets):
    """Each sheet is its rows, or else its XML. `shared` is the one shared string."""
    parts = {}
    listed = links = ""
    for number, (name, rows) in enumerate(sheets.items(), 1):
        data = rows if isinstance(rows, str) else "".join(map(_row, range(1, 10**6), rows))
        target = f"worksheets/sheet{number}.xml"
        parts[f"xl/{target}"] = f"<worksheet {_MAIN}><sheetData>{data}</sheetData></worksheet>"
        state = "hidden" if name in hidden else "visible"
        listed += f'<sheet name="{name}" sheetId="{number}" state="{state}" r:id="r{number}"/>'
        links += _link(f"r{number}", "worksheet", target)
    styles = "".join(f'<xf numFmtId="{style}"/>' for style in [0, *_STYLES.values()])
    parts |= {
        "_rels/.rels": _links(_link("r", "officeDocument", "xl/workbook.xml")),
        "xl/_rels/workbook.xml.rels": _links(links),
        "xl/workbook.xml": f'<workbook {_MAIN} xmlns:r="{_LINKS}"><sheets>{listed}</sheets>'
        '<calcPr fullCalcOnLoad="1"/></workbook>',
        "xl/styles.xml": f"<styleSheet {_MAIN}><cellXfs>{styles}</cellXfs></styleSheet>",
        "xl/sharedStrings.xml": f"<sst {_MAIN}><si><t>{shared}</t></si></sst>",
    }
    return zipped(parts)


def zipped(parts):
    data = io.BytesIO()
    with ZipFile(data, "w", ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return data.getvalue()


def _link(name, kind, target):
    return f'<Relationship Id="{name}" Type="{_LINKS}/{kind}" Target="{target}"/>'


def _links(links):
    return f'<Relationships xmlns="{_OFFICE}/package/2006/relationships">{links}</Relationships>'


def _row(number, values):
    cells = ""
    for letter, value in zip("ABCDEFGHIJKLMNOPQRSTUVWXYZ", values, strict=False):
        if value is not None:
            cell = _cell(value)
            cells += f'<c r="{letter}{number}" {cell.attributes}>{cell.content}</c>'
    return f'<row r="{number}">{cells}</row>'


def _cell(value):
    if isinstance(value, str):
        return Cell(f"<is><t>{escape(value)}</t></is>", 't="inlineStr"')
    return value if isinstance(value, Cell) else Cell(f"<v>{value}</v>")
