import gzip
import io
import zipfile

import pandas as pd
import pytest
from support.reading import read
from support.tables import floating_car_xml, plain

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.tables.files import limits

HEADER = b"t,id,x,y\n"


@pytest.fixture
def unparsed(monkeypatch):
    """A table that is over a limit must not reach the parser."""
    monkeypatch.delattr(pd, "read_csv")


@pytest.mark.usefixtures("unparsed")
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (b"\n", "over 50,000,000 lines"),
        (b"\r", "over 50,000,000 lines"),
        (b"0.1,17,604755.98,5792823.36".ljust(80) + b"\n", "200 times its size"),
    ],
)
def test_a_small_file_of_a_gigabyte_is_refused(tmp_path, row, cause):
    ten_megabytes = gzip.compress(row * (10**7 // len(row)))
    (tmp_path / "table.gz").write_bytes(gzip.compress(HEADER) + ten_megabytes * 100)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "table.gz")


@pytest.mark.usefixtures("unparsed")
@pytest.mark.parametrize(
    ("write", "limit"),
    [
        ("to_csv", "MAX_LINES"),
        ("to_csv", "MAX_BYTES"),
        ("to_parquet", "MAX_LINES"),
        ("to_excel", "MAX_BYTES"),
    ],
)
def test_each_container_has_the_limits(tmp_path, monkeypatch, write, limit):
    getattr(plain(), write)(buffer := io.BytesIO())
    (tmp_path / "table").write_bytes(buffer.getvalue())
    monkeypatch.setattr(limits, limit, 300)
    with pytest.raises(InputError, match="which is the limit; split it"):
        read(tmp_path / "table")


@pytest.mark.usefixtures("unparsed")
@pytest.mark.parametrize(
    "subset", ['<!ATTLIST vehicle type CDATA "car">', '<!ENTITY a "b">', "what follows is never parsed"]
)
def test_xml_that_could_expand_itself_is_refused(tmp_path, subset):
    text = floating_car_xml().replace("<fcd-export", f"<!DOCTYPE fcd-export [{subset}]><fcd-export")
    (tmp_path / "fcd.xml").write_text(text)
    with pytest.raises(InputError, match="delete its <!DOCTYPE"):
        read(tmp_path / "fcd.xml")


def test_a_workbook_that_could_expand_itself_is_refused(tmp_path):
    plain().to_excel(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as clean, zipfile.ZipFile(tmp_path / "table.xlsx", "w") as written:
        for name in clean.namelist():
            doctype = b'<!DOCTYPE worksheet [<!ATTLIST c a CDATA "b">]>'
            written.writestr(name, clean.read(name).replace(b"<worksheet ", doctype + b"<worksheet "))
    with pytest.raises(InputError, match="delete its <!DOCTYPE"):
        read(tmp_path / "table.xlsx")


@pytest.mark.parametrize("error", [MemoryError(), pd.errors.ParserError("C error: out of memory")])
def test_running_out_of_memory_is_one_line(tmp_path, monkeypatch, error):
    def exhausted(*_, **__):
        raise error

    plain().to_csv(tmp_path / "table")
    monkeypatch.setattr(pd, "read_csv", exhausted)
    with pytest.raises(InputError, match="too little memory"):
        read(tmp_path / "table")


@pytest.mark.usefixtures("unparsed")
def test_a_table_that_cannot_fit_in_memory_is_refused_at_once(tmp_path, monkeypatch):
    plain().to_csv(tmp_path / "table")
    monkeypatch.setattr(limits, "_memory_allowed", lambda: 30_000)
    with pytest.raises(InputError, match="too little memory"):
        read(tmp_path / "table")
