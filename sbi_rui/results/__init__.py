"""`ConfidenceSet`: a thin front that calls down to the builder, the search and the reports."""
