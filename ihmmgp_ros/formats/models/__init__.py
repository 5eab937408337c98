"""The model file: its archive, its older formats, and a running node's saves."""
