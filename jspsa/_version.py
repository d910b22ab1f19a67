"""The version, for the build and for stored files."""

__version__ = "0.3.0"
