"""The files that mark how a job ended."""

__all__ = ["FAILURE", "SUMMARY"]

SUMMARY = "summary.json"  # written last, so that it marks a finished job
FAILURE = "failure.json"
