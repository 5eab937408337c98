"""The node, the player and the message build: the only code that needs ROS."""
