"""Seeded signalised intersections with queues and turns, for the demo, tests and benchmarks."""

from ihmmgp_ros.traffic.simulation.drive import Drive, simulate_drive
from ihmmgp_ros.traffic.simulation.intersection import STAGE_NAMES
from ihmmgp_ros.traffic.simulation.scene import Simulation, TrueLane, simulate

__all__ = ["STAGE_NAMES", "Drive", "Simulation", "TrueLane", "simulate", "simulate_drive"]
