"""Files and messages, to and from arrays. Nothing here needs ROS."""
