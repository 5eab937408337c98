# Go or stop at every stop line in view, and at known ones up to 300 m ahead, which are never sure.
# Advisory: inferred from the traffic, and not safety-rated.

# The stamp is the frame's end.
std_msgs/Header header

int32 NO_LINE=-1

# The line that lies ahead of the vehicle in its own lane, or NO_LINE.
int32 ahead_line_id
# In order of id. A lane that is missing here may still have a signal.
StopLineState[] lines
