# One intersection in view, with what the latest frame shows of it.

# Never reused.
int32 site_id
# In the frame of the enclosing message. z is the mean height of the site's traffic.
geometry_msgs/Point centre
# Seconds that its signal's fixed cycle takes. 0 if none holds, or none is known yet.
float64 cycle

PatternState state
PatternDistribution next_state
PatternForecast forecast
