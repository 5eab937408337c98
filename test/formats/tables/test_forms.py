"""Every form of table gives the same scene, or is refused with its cause."""

import gzip
import json
import os

import pandas as pd
import pytest
from support.containers import packed, workbook, zipped
from support.reading import read
from support.tables import (
    BOTH,
    SCENE,
    assert_is_scene,
    floating_car_xml,
    floating_cars,
    plain,
    table,
)

from ihmmgp_ros.errors import InputError

FULL = plain(vx="vx", vy="vy", label="kind")
CSV = FULL.to_csv(index=False)
SUMO_CSV = floating_cars().to_csv(sep=";", index=False).replace("\n", "\n-2.00;;;;;;;;\n-1.00;;;;;;;;\n", 1)
FORMS = {
    "xlsx": workbook(tracks=FULL, notes=table(a="t", b="x", c="y")),
    "Parquet": packed(FULL.assign(label=FULL.label.astype("category"), box=[[1]] * len(FULL)).to_parquet),
    "Parquet with durations": packed(FULL.assign(t=pd.to_timedelta(FULL.t, "s")).to_parquet),
    "zip of several tables": zipped({"lights.csv": "timestamp,id,state\n0,1,2\n", "raw/tracks.csv": CSV}),
    "JSON Lines": FULL.to_json(orient="records", lines=True),
    "nested JSON Lines": "\n".join(
        json.dumps({"position": {"x": row.pop("x"), "y": row.pop("y")}, **row})
        for row in FULL.to_dict("records")
    ),
    "SUMO's CSV": SUMO_CSV,
    "SUMO's CSV, with a person first": SUMO_CSV.replace("vehicle_", "person_"),
    "SUMO's CSV, with a plain header": floating_cars()
    .assign(pos=0, slope=0)
    .rename(columns=lambda heading: heading.split("_")[-1]),
    "SUMO's XML": floating_car_xml(),
    "SUMO's XML, packed and on one line": gzip.compress(floating_car_xml().replace("\n", "").encode()),
    **{heading: FULL.rename(columns={"label": heading}) for heading in ("category", "Class Name", "cls")},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_needs_no_option(read_table, form, caplog):
    assert_is_scene(read_table(FORMS[form]), knows=BOTH)
    assert not caplog.messages


def test_a_pipe_is_refused_without_waiting_for_it(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(InputError, match="cannot be a pipe"):
        read(pipe)


@pytest.mark.parametrize(
    "content", [workbook(a=FULL[:9], day_2=FULL), zipped({"a.csv": CSV[:99], "day_2.csv": CSV})]
)
def test_one_of_several_tables_is_chosen_by_name(read_table, content):
    with pytest.raises(InputError, match=r"2 tables of tracks; choose with --table, from .*'day_2"):
        read_table(content)
    assert_is_scene(read_table(content, table="_2"), knows=BOTH)


REFUSALS = {
    "x_px is in pixels": table(t="t", id="id", x_px="x", y_px="y"),
    "the time 00:00.0 is unclear": plain(t=[f"00:{time:04.1f}" for time in SCENE.t]),
    "most positions are not longitude and latitude": table(t="t", id="id", lon=SCENE.x + 6e5, lat="y"),
    "or run a tracker first": plain().drop(columns="id"),
    "only that of SUMO's --fcd-output": '<?xml version="1.0"?>\n<routes/>',
    "its XML is cut off": floating_car_xml()[:-500],
    "defines entities": '<!DOCTYPE a [<!ENTITY b "c">]><fcd-export/>',
    "no row holds a road user": SUMO_CSV[: SUMO_CSV.index("\n0.0")],
    "line 1 is not one sample in JSON Lines": '{"t": 0, "objects": [{"id": 1, "x": 2, "y": 3}]}\n',
    "write each on a line of its own": FULL.to_json(orient="records"),
    "Parquet file is cut off": FORMS["Parquet"][:-99],
    "workbook is cut off or damaged": zipped({"xl/workbook.xml": "<"}),
    "has lost digits": workbook(tracks=plain(id=1_695_556_712_692_970)),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_what_cannot_be_read_is_refused_with_its_cause(read_table, cause):
    with pytest.raises(InputError, match=cause):
        read_table(REFUSALS[cause])
