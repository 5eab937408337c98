"""Other packages' messages, to and from arrays, whether rclpy or rosbags made them."""

from pathlib import Path

DEFINITIONS = Path(__file__).with_name("definitions")
"""Holds PACKAGE/msg/NAME.msg for the types of tracks that not every ROS has."""
