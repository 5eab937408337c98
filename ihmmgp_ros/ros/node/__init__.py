"""The live node."""

from ihmmgp_ros.ros.node.ihmmgp_node import IhmmgpNode

__all__ = ["IhmmgpNode"]
