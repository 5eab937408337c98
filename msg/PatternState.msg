# The traffic pattern that the latest frame shows.

# The stamp is the frame's end, on the input's clock.
std_msgs/Header header

int32 NO_PATTERN=-1

# Ids start at 0 and are never reused. NO_PATTERN until the first vehicle is seen, and between sites.
int32 pattern_id
# The pattern's posterior probability.
float64 probability
# Whether this frame created the pattern.
bool is_new
# Seconds for which it has been the current pattern, this frame included.
float64 age
# Vehicles that the model saw in the frame.
uint32 vehicles
# Patterns known at the site.
uint32 pattern_count
# The frame's log predictive density under the pattern.
float64 log_likelihood
# From 0 to 1; high when the traffic fits no known pattern.
float64 novelty

# Pattern merged_ids[i] has become merged_into[i]. Every message repeats the
# most recent merges, so that a subscriber may miss some messages.
int32[] merged_ids
int32[] merged_into
