"""What goes out on each topic, live or into a bag."""
