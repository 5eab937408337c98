# Where each tracked road user may go. Advisory: not safety-rated.

# The stamp is the tracker message's on ~/latest_paths, and the frame's end on ~/paths.
std_msgs/Header header

# Seconds between the points of a path.
float64 time_step
# One to six for each track: adjacent, and the most confident first.
PredictedPath[] paths
