"""Tables in, saved sets out."""
