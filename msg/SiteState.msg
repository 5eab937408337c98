# One intersection in view, with what the latest frame shows of it.

# Never reused.
int32 site_id
# In the frame of the enclosing message. z is the mean height of the site's traffic.
geometry_msgs/Point centre

PatternState state
PatternDistribution next_state
PatternForecast forecast
