# A distribution over patterns. The probabilities and new_pattern_probability sum to 1.

# The stamp is the end of the frame that the distribution was made from.
std_msgs/Header header

# Every known pattern. An id that is no longer listed was merged or retired.
int32[] pattern_ids
float64[] probabilities
# The probability of a pattern not seen so far.
float64 new_pattern_probability
