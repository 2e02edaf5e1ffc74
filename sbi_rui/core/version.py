"""The release, which summaries and saved files record."""

__version__ = "0.2.0"
