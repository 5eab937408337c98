"""Tracks road users across ids: data association, Kalman filtering, history and track validation."""
