"""A seeded signalised intersection with queues and turns, for the demo, tests and benchmarks."""

from ihmmgp_ros.traffic.simulation.scene import Simulation, simulate
from ihmmgp_ros.traffic.simulation.signals import STAGE_NAMES

__all__ = ["STAGE_NAMES", "Simulation", "simulate"]
