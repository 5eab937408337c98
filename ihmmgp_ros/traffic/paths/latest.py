"""The situations of a message's tracks, which cannot wait for their frame to close."""

from collections import Counter, defaultdict

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, Strings, as_points
from ihmmgp_ros.traffic.frames import is_inside
from ihmmgp_ros.traffic.intake.assembly import qualified_ids
from ihmmgp_ros.traffic.intake.placement import PlacedBatch
from ihmmgp_ros.traffic.intake.plausibility import MAX_COORDINATE, MAX_SPEED
from ihmmgp_ros.traffic.intake.velocities import WINDOW
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths.situations import Situations
from ihmmgp_ros.traffic.paths.trails import Trails
from ihmmgp_ros.traffic.structured_arrays import Records, make_records
from ihmmgp_ros.traffic.tracks import SAMPLE, TrackBatch, to_nanoseconds, track_keys

_SPAN = 3.0  # s; older samples have no say in a situation


class LatestTracks:
    """Keeps short trails of its own, for each topic, so that nothing here bears on what is learned."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._trails: defaultdict[str, Trails] = defaultdict(lambda: Trails(_SPAN))

    def situations(self, batch: TrackBatch, earlier: Situations, noise: float) -> tuple[Records, Bools]:
        """Return a situation for every row of a batch, however bad, and which of them the model would see."""
        parameters, trails = self._parameters, self._trails[batch.topic]
        keys = _distinct_keys(qualified_ids(batch, parameters))
        is_possible = np.abs(batch.positions).max(axis=1) <= MAX_COORDINATE
        positions = np.where(is_possible[:, None], batch.positions, 0.0)
        samples = make_records(SAMPLE, key=keys, stamp_ns=batch.stamp_ns, position=as_points(positions))

        has_velocity = np.zeros(len(keys), bool)
        if batch.velocities is not None and parameters.velocity_source != "positions":
            has_velocity[:] = np.abs(batch.velocities).max(axis=1) <= MAX_SPEED
            samples["velocity"] = as_points(np.where(has_velocity[:, None], batch.velocities, 0.0))
        if isinstance(batch, PlacedBatch) and batch.jump:
            trails.follow(batch.jump)
        trails.add(samples, batch.stamp_ns, noise)
        if not has_velocity.all():
            trails.derive_velocities(keys[~has_velocity], to_nanoseconds(WINDOW))

        observed = is_possible & is_inside(positions, parameters.region)
        if batch.is_vehicle is not None and parameters.vehicles_only:
            observed &= batch.is_vehicle
        return earlier.preview(trails, keys), observed


def _distinct_keys(ids: Strings) -> Ints:
    """Objects that share an id still each get a path."""
    keys = track_keys(ids)
    if len(set(keys.tolist())) == len(keys):
        return keys
    seen: Counter[int] = Counter()
    distinct = []
    for key in keys.tolist():
        distinct.append(key ^ seen[key])
        seen[key] += 1
    return np.array(distinct, np.int64)
