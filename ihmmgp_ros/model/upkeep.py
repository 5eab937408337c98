"""What keeps a model bounded over weeks: merging, retiring and forgetting."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Upkeep:
    """Extensions to the paper's algorithm, which only ever adds patterns.

    Attributes:
        max_patterns: Past this many, a rare and stale pattern is retired.
        half_life: Frames in which old evidence loses half its weight. 0 never forgets.
    """

    max_patterns: int = 64
    half_life: float = 0.0
