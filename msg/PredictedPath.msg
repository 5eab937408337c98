# One way that a tracked road user may go. The arrays have one entry for each point.

# The input's id as text; a UUID is in hexadecimal. With several input topics it is "TOPIC:ID".
string track_id
# The time of the first point, which is the track's latest sample.
builtin_interfaces/Time stamp
# 0 for the track's most confident path, then 1, 2 and so on, up to 5.
uint8 mode
# A track's confidences sum to 1.
float64 confidence

# Metres, in the frame of the enclosing message.
float64[] x
float64[] y
# The position's covariance, in square metres.
float64[] covariance_xx
float64[] covariance_xy
float64[] covariance_yy
