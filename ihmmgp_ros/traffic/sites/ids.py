"""The source of ids."""

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.state import Array, Stateful


@dataclass
class Ids(Stateful):
    """The next id of each kind. They outlast what is forgotten, so that none is used again."""

    STATE = {
        "site": Array("site", np.int64, least=0),
        "pattern": Array("pattern", np.int64, least=0),
        "line": Array("line", np.int64, least=0),
    }

    site: int = 0
    pattern: int = 0
    line: int = 0

    def new_pattern(self) -> int:
        """Take a pattern's id."""
        self.pattern += 1
        return self.pattern - 1

    def new_line(self) -> int:
        """Take a stop line's id."""
        self.line += 1
        return self.line - 1
