"""What a frame is judged by. A queue that sets off looks like a queue, until its velocities are led."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, as_pairs, as_points
from ihmmgp_ros.traffic.frames import Frame

_LEAD = 5.0  # s
_LASTING = 1.5  # m/s^2; no harder acceleration is kept up for so long
_SPREAD = 1.4  # led velocities vary so much more than plain ones; any more, and like stages become one
_DOUBT = 0.7  # m/s^2; an acceleration that is known no better than this gets half the lead


def led_velocities(frame: Frame, scale: float) -> Floats:
    """Return (n, 2) the velocities that a frame's tracks are heading for, on the scale of plain ones."""
    users, now = frame.road_users, as_points(frame.velocities)
    trust = 1 / (1 + (users["covariance"][:, 1, 1] / (_DOUBT * scale) ** 2) ** 2)
    accelerations = users["motion"][:, 1]
    lasting = accelerations / np.maximum(np.abs(accelerations) / (_LASTING * scale), 1)
    led: Points = now + _LEAD * trust * lasting
    return as_pairs(led * ((led * now.conj()).real > 0) / _SPREAD)  # nobody reverses
