"""Sets for people to read: the summary, plots and the page."""
