"""Learns an intersection's recurring traffic patterns online, from tracked vehicles alone."""

# A colcon build replaces this file with rosidl's empty one, so nothing may depend on its content.
from pkgutil import extend_path

# In a checkout this folder shadows the built package, which holds `msg`.
__path__ = extend_path(__path__, __name__)
