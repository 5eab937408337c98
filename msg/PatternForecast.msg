# The patterns to expect, seconds ahead. Advisory: not safety-rated.

# The stamp is the frame's end.
std_msgs/Header header

# Seconds after the stamp.
float64[] horizons
# One for each horizon.
PatternDistribution[] distributions
