"""Chooses length_scale, signal_std and noise_std for a recording. The node never imports it."""

from ihmmgp_ros.traffic.tuning.candidates import TUNED, Candidate, Lattice
from ihmmgp_ros.traffic.tuning.search import CRITERIA, Search
from ihmmgp_ros.traffic.tuning.trials import Experiment, Trial, frame_maker, observed_part

__all__ = [
    "CRITERIA",
    "TUNED",
    "Candidate",
    "Experiment",
    "Lattice",
    "Search",
    "Trial",
    "frame_maker",
    "observed_part",
]
