"""Which of the sites in view is the current one."""

from collections.abc import Sequence

from ihmmgp_ros.traffic.frames import Ego
from ihmmgp_ros.traffic.results import NO_SITE
from ihmmgp_ros.traffic.sites.known_site import APPROACH, RADIUS, KnownSite

_AHEAD = 0.7  # the least cosine between the heading and a site that is being approached
_BUSIER = 1.5  # times, for a site to take over


def at_vehicle(in_view: Sequence[KnownSite], ego: Ego) -> int:
    """Return the nearest site that the vehicle is at or about to enter, or NO_SITE."""
    offsets = {site.site_id: (site.facts.centre - ego.position) * ego.heading.conjugate() for site in in_view}
    reached = [
        (abs(offset), site_id)
        for site_id, offset in offsets.items()
        if abs(offset) < (APPROACH if offset.real > _AHEAD * abs(offset) else RADIUS)
    ]
    return min(reached)[1] if reached else NO_SITE


def busiest(in_view: Sequence[KnownSite], current_id: int) -> int:
    """Return the busiest site, or NO_SITE. The current one has a head start, so that it does not flicker."""
    scores = {
        site.site_id: site.facts.busyness * (_BUSIER if site.site_id == current_id else 1) for site in in_view
    }
    return max(scores, key=scores.__getitem__, default=NO_SITE)
