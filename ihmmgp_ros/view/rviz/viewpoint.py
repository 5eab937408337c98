"""Where RViz's camera looks: at the vehicle if there is one, and else at the traffic."""

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.traffic.results import FrameResult
from ihmmgp_ros.traffic.tracks import Transform

_NEAR = 30.0  # m; the camera stays while a site or track is this near


class Viewpoint:
    """Places a coordinate frame for the camera, and moves it seldom."""

    def __init__(self, ego_frame: str) -> None:
        self._ego_frame = ego_frame.lstrip("/")
        self._latest: Transform | None = None

    def update(
        self, result: FrameResult, frame_id: str, origin: tuple[float, float], child: str
    ) -> Transform | None:
        """Return a static transform to `child`, or None if the last one will do."""
        parent, place = self._ego_frame, (0.0, 0.0, 0.0)
        if result.frame.ego is None:
            targets = _targets(result) - (*origin, 0.0)
            if not len(targets):
                return None
            parent, place = frame_id, tuple(targets[0].tolist())
            if self._latest and np.linalg.norm(targets - self._latest.translation, axis=1).min() < _NEAR:
                place = self._latest.translation
        if self._latest and (self._latest.parent, self._latest.translation) == (parent, place):
            return None
        self._latest = Transform(result.frame.end_ns, parent, child, place, is_static=True)
        return self._latest


def _targets(result: FrameResult) -> Floats:
    """Return the (n, 3) centres of the sites in view, the current one first, or else of the tracks."""
    sites = [seen.site for seen in result.sites if len(seen.site.pattern_ids)]
    sites.sort(key=lambda site: site.site_id != result.site_id)
    if sites:
        return np.array([(*site.centre, site.height) for site in sites])
    return np.column_stack([result.frame.positions, result.frame.heights])
