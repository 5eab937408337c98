# A pattern's velocity field, at the places where that pattern has seen traffic.
# The arrays have one entry for each place.

std_msgs/Header header

int32 pattern_id
# Metres between neighbouring places.
float64 spacing

# Metres, in the header's frame.
float64[] x
float64[] y
# The mean velocity, in m/s.
float64[] vx
float64[] vy
# The standard deviation of that mean, in m/s. Single vehicles scatter by noise_std more.
float64[] vx_std
float64[] vy_std
# The mean number of vehicles at the place during the pattern.
float64[] occupancy
# The share of them that stood still.
float64[] standing
