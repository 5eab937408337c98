"""Reads model format 3, whose nodes kept their periodic saves in a second file.

Its transient arrays lay under `transient/`. A site's model lay directly under the site, and was packed only
while the site was inactive. Some arrays were left out while they were zero.
"""

import json
import logging
import re
from functools import partial
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import NamedArrays, by_prefix, make_records, nest, unnest
from ihmmgp_ros.formats.models.archive import Archive
from ihmmgp_ros.formats.models.members import read_arrays
from ihmmgp_ros.formats.models.migrations.changes import Changes
from ihmmgp_ros.state import Stored

_SITE = r"(sites/\d+|detector/recent/jobs/\d+/site)/"
_SITE_MODEL = re.compile(r"sites/\d+/(?!stats/|summary/)")
_ORDER = "@order"  # after the name of a collection, the array that listed its keys
_EMPTY_PACK = 131  # bytes
_ENTRY = np.dtype([("place", "u2"), ("count", "u1")])
_SITE_ZEROS: NamedArrays = {
    "stats/heading": np.array(0j),
    **nest("stats", dict.fromkeys(("uncrossed_frames", "uncrossed_passes", "passed_ns"), np.array(0))),
    "summary/pattern_ids": np.zeros(0, np.int64),
    "summary/cycle": np.array(0.0),
    "summary/lines": np.zeros(0, [("ids", "i8", (2,)), ("values", "f8", (7,)), ("is_unknown", "?", (7,))]),
}
_RENAMED = {
    re.compile(rf"^{_SITE}(?!stats/|summary/)"): r"\1/model/",
    re.compile(r"^(paths/tiles/.*)/snippets$"): r"\1/0",
    re.compile(r"(/blocks/.*)/(entries|counts)$"): r"\1",
}

_logger = logging.getLogger(__name__)


def read(archive: Archive) -> dict[str, Any]:
    """Return the arrays as they were last saved. An inactive site's model is `Stored`, under its prefix."""
    changes = Changes(archive)
    packed = {name.removesuffix("packed") for name in archive.entries if name.endswith("/packed")}
    plain = {name: entry for name, entry in archive.entries.items() if not name.endswith("/packed")}
    by_site: dict[str, NamedArrays] = {"": {}}
    for name, array in read_arrays(archive, plain).items():
        site = _SITE_MODEL.match(name := name.removeprefix("transient/"))
        by_site.setdefault(site[0] if site else "", {})[name] = array
    arrays: dict[str, Any] = {}
    for prefix, own in by_site.items():
        arrays |= changes.apply(prefix, own)

    unlearned = []
    for prefix in (packed | changes.sites) - set(by_site):
        if f"{prefix}stats/centre" not in arrays:  # it was retired
            continue
        if prefix in changes.sites or archive.entries[f"{prefix}packed"].file_size > _EMPTY_PACK:
            arrays[prefix] = Stored(from_disk=partial(_read_site, archive, changes, prefix))
        else:
            _logger.warning("%s was saved with nothing for %s, which starts again", archive.path, prefix)
            unlearned.append(f"{prefix}model")
    return arrays | {"unlearned": np.array(unlearned, str)}


def to_format_4(old: dict[str, Any]) -> dict[str, Any]:
    """Return the snapshot in format 4."""
    new: dict[str, Any] = {"written_by": np.array(""), "lacks_transient": np.array(False)}
    new["learned_frames/hashes"] = np.zeros(0, np.int64)
    # Changes came in any order, and the sites must be in that of their ids.
    sites = dict.fromkeys(found[0] for name in old if (found := re.match(_SITE, name)))
    for site in sorted(sites, key=lambda site: int(site.split("/")[1]) if site.startswith("sites") else -1):
        new |= {site + name: array for name, array in _SITE_ZEROS.items()}
    for name, value in old.items():
        if name.endswith("/counts") and "/blocks/" in name:
            places = np.flatnonzero(value)
            value = make_records(_ENTRY, place=places, count=value.take(places))
        if not name.endswith(_ORDER):
            new[_renamed(name).removesuffix("/")] = value

    parameters = json.loads(str(old["parameters"]))
    if not old["mode"][0]:  # it was not begun with the paper's algorithm, whatever it was given later
        new["parameters"] = np.array(json.dumps(parameters | {"algorithm": "default"}))
    return new | _usage_tables(new)


def _read_site(archive: Archive, changes: Changes, prefix: str) -> NamedArrays:
    name = f"{prefix}packed"
    archived = read_arrays(archive, {name: archive.entries[name]} if name in archive.entries else {})
    arrays = unnest(prefix.removesuffix("/"), changes.apply(prefix, archived))
    return {name: array for name, array in arrays.items() if not name.endswith(_ORDER)}


def _renamed(name: str) -> str:
    for pattern, replacement in _RENAMED.items():
        name = pattern.sub(replacement, name)
    return name


def _usage_tables(arrays: dict[str, Any]) -> NamedArrays:
    tiles, sites = by_prefix(unnest("paths/tiles", arrays)), by_prefix(unnest("sites", arrays))
    stores: dict[str, dict[int, int]] = {
        "paths": {_tile_key(name): len(tile["0"]) for name, tile in tiles.items()},
        "site_map": {int(name): int(site["stats/visits"]) for name, site in sites.items()},
    }
    for grid in ("validator/lanes", "validator/lanes/directions", "detector/crossings"):
        stores[grid] = {
            int(key): block["count"].sum() for key, block in unnest(f"{grid}/blocks", arrays).items()
        }
    tables: NamedArrays = {}
    for store, traffic in stores.items():
        tables |= nest(f"{store}/usage", _usage(unnest(f"{store}/usage", arrays), traffic))
    return tables


def _usage(saved: NamedArrays, traffic: dict[int, int]) -> NamedArrays:
    """Without a table, each place gets from one return to eight, by the traffic that it holds."""
    keys = sorted(traffic)
    zeros = {"last_used": np.zeros(len(keys)), "clock": np.array(0.0), "stamp_ns": np.array(0)}
    if "returns" not in saved:
        amounts = np.array([traffic[key] for key in keys], float)
        saved = saved | {"returns": (1 + 7 * amounts / amounts.max(initial=1)).astype(np.float32)}
    return {"keys": np.array(keys, np.int64), **zeros, **saved}


def _tile_key(name: str) -> int:
    column, row = (round(int(each) / 64) for each in name.split(","))
    return column * 2**32 + row
