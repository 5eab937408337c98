"""What users may know of a site's model, kept beside it so that an inactive one can stay on disk."""

from dataclasses import dataclass, field

import numpy as np

from ihmmgp_ros.arrays import Ints
from ihmmgp_ros.records import Records, make_records
from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.results import StopLine

_LINE = np.dtype([("ids", "i8", (2,)), ("values", "f8", (7,)), ("is_unknown", "?", (7,))])


@dataclass
class SiteSummary(Stateful):
    """As in `Site`."""

    STATE = {
        "pattern_ids": Array("pattern_ids", np.int64, ("k",), least=0, shared=True),
        "cycle": Array("cycle", least=0),
        "lines": Array("_lines", _LINE, ("m",), shared=True),
    }

    site_id: int
    pattern_ids: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    cycle: float = 0.0
    stop_lines: tuple[StopLine, ...] = ()

    @property
    def _lines(self) -> Records:
        if not (lines := self.stop_lines):
            return np.zeros(0, _LINE)
        ids = [(line.line_id, line.group_id) for line in lines]
        values = [(*s.position, s.height, s.heading, s.green_share, s.usual_wait, s.flow) for s in lines]
        is_unknown = np.isnan(values)
        return make_records(_LINE, ids=ids, values=np.where(is_unknown, 0, values), is_unknown=is_unknown)

    @_lines.setter
    def _lines(self, lines: Records) -> None:
        values = np.where(lines["is_unknown"], np.nan, lines["values"]).tolist()
        self.stop_lines = tuple(
            StopLine(line_id, self.site_id, group_id, (x, y), *rest)
            for (line_id, group_id), (x, y, *rest) in zip(lines["ids"].tolist(), values, strict=True)
        )
