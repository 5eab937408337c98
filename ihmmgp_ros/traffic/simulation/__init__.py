"""Seeded signalised intersections with queues and turns, for the demo, tests and benchmarks."""

from ihmmgp_ros.traffic.simulation.drive import Drive, simulate_drive
from ihmmgp_ros.traffic.simulation.scene import Simulation, simulate
from ihmmgp_ros.traffic.simulation.signals import STAGE_NAMES

__all__ = ["STAGE_NAMES", "Drive", "Simulation", "simulate", "simulate_drive"]
