"""For draw_in_rviz.py, under Debian's Python: keeps publishing the ROS 1 MarkerArray in a file."""

import sys
from pathlib import Path

import rospy
from visualization_msgs.msg import MarkerArray

if __name__ == "__main__":
    topic, file = sys.argv[1:]
    markers = MarkerArray().deserialize(Path(file).read_bytes())
    rospy.init_node("markers", anonymous=True)
    publisher = rospy.Publisher(topic, MarkerArray, queue_size=1)
    while not rospy.is_shutdown():
        publisher.publish(markers)
        rospy.sleep(0.5)
