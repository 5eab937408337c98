"""For draw_in_rviz.py, under Debian's Python: keeps publishing a ROS 1 MarkerArray and a TFMessage."""

import sys
from pathlib import Path

import rospy
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

if __name__ == "__main__":
    topic, marker_file, tf_file = sys.argv[1:]
    markers = MarkerArray().deserialize(Path(marker_file).read_bytes())
    rospy.init_node("markers", anonymous=True)
    tf = rospy.Publisher("/tf_static", TFMessage, queue_size=1, latch=True)
    tf.publish(TFMessage().deserialize(Path(tf_file).read_bytes()))
    publisher = rospy.Publisher(topic, MarkerArray, queue_size=1)
    while not rospy.is_shutdown():
        publisher.publish(markers)
        rospy.sleep(0.5)
