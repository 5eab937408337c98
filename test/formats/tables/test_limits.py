import gzip
import io
import os
import zipfile

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from support.containers import zipped
from support.reading import read
from support.tables import floating_car_xml, plain

from ihmmgp_ros.errors import InputError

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
def test_a_file_of_over_ten_gigabytes_is_refused(tmp_path):
    (tmp_path / "table").write_bytes(HEADER)
    os.truncate(tmp_path / "table", 10**10 + 1)  # a sparse file, which takes no room
    with pytest.raises(InputError, match="over 10 GB"):
        read(tmp_path / "table")


def test_a_parquet_file_of_too_many_rows_is_refused(tmp_path):
    part = pa.table({name: pa.nulls(10**6) for name in ("t", "id", "x", "y")})
    parquet.write_table(pa.concat_tables([part] * 51), tmp_path / "table")
    with pytest.raises(InputError, match="over 50,000,000 lines"):
        read(tmp_path / "table")


def test_a_workbook_that_states_a_great_size_is_refused(read_table):
    content = bytearray(zipped({"xl/workbook.xml": "<"}))
    size = content.index(b"PK\x01\x02") + 24  # in the archive's directory
    content[size : size + 4] = (10**9).to_bytes(4, "little")
    with pytest.raises(InputError, match="200 times its size"):
        read_table(bytes(content))


@pytest.mark.usefixtures("unparsed")
@pytest.mark.parametrize(
    "subset", ['<!ATTLIST vehicle type CDATA "car">', '<!ENTITY a "b">', "what follows is never parsed"]
)
def test_xml_that_could_expand_itself_is_refused(tmp_path, subset):
    text = floating_car_xml().replace("<fcd-export", f"<!DOCTYPE fcd-export [{subset}]><fcd-export")
    (tmp_path / "fcd.xml").write_text(text)
    with pytest.raises(InputError, match="delete its <!DOCTYPE"):
        read(tmp_path / "fcd.xml")


def test_a_tag_that_never_ends_is_refused(read_table):
    with pytest.raises(InputError, match="a tag has over"):
        read_table('<fcd-export><timestep time="' + "1" * 2 * 10**7)


@pytest.mark.parametrize(
    ("place", "insertion", "cause"),
    [
        (b"<worksheet ", b'<!DOCTYPE worksheet [<!ATTLIST c a CDATA "b">]>', "delete its <!DOCTYPE"),
        pytest.param(b"</sheetData>", b'<row r="2000000000"/>', "at most 1,048,576", marks=pytest.mark.slow),
    ],
)
def test_a_workbook_that_could_expand_itself_is_refused(read_table, place, insertion, cause):
    plain().to_excel(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as clean:
        parts = {name: clean.read(name).replace(place, insertion + place) for name in clean.namelist()}
    with pytest.raises(InputError, match=cause):
        read_table(zipped(parts))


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
    monkeypatch.setattr(os, "sysconf", lambda _: 1)  # a machine with one page of memory
    with pytest.raises(InputError, match="too little memory"):
        read(tmp_path / "table")
