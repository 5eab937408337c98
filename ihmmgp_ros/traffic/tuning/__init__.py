"""Chooses length_scale, signal_std and noise_std for a recording. The node never imports it."""

from ihmmgp_ros.traffic.tuning.candidates import TUNED, Candidate, Lattice
from ihmmgp_ros.traffic.tuning.excerpts import Excerpt, busiest_excerpts, site_finder
from ihmmgp_ros.traffic.tuning.search import CRITERIA, Search
from ihmmgp_ros.traffic.tuning.trials import Experiment, Trial

__all__ = [
    "CRITERIA",
    "TUNED",
    "Candidate",
    "Excerpt",
    "Experiment",
    "Lattice",
    "Search",
    "Trial",
    "busiest_excerpts",
    "site_finder",
]
