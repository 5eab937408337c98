"""rclpy's event callbacks, which moved after Humble."""

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

__all__ = ["NO_PUBLISHER_EVENTS", "SubscriptionEventCallbacks"]

NO_PUBLISHER_EVENTS = PublisherEventCallbacks(use_default_callbacks=False)
"""rclpy visits every event handler before every message, and the default ones only log."""
