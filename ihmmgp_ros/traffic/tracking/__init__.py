"""Tracks road users across ids: data association, Kalman filtering, and their history."""
