# Who may be in the way of the plan on ~/plan. Advisory: not safety-rated.

# The stamp is the tracker message's or, while none can be answered, the node's time.
std_msgs/Header header
# That of the plan which was checked.
builtin_interfaces/Time plan_stamp

# True only if the plan could be checked, and the probability of any conflict is under conflict_threshold.
bool is_clear
# Why the plan cannot be called clear, whatever the traffic does. Usually empty.
string problem
# Seconds after the stamp up to which the plan was checked.
float64 horizon

# The arrays have one entry for each road user that may be in the way, the likeliest first.
string[] track_ids
# That it uses the plan's ground within conflict_margin of the vehicle.
float64[] probabilities
# Where that is likeliest, in metres, and how many seconds after the stamp the vehicle is there.
float64[] x
float64[] y
float64[] times
