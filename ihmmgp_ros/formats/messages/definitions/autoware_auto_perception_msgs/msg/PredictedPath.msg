geometry_msgs/Pose[<=100] path
builtin_interfaces/Duration time_step
float32 confidence
