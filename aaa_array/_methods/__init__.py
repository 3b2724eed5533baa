"""The methods, one family to a file, and the safeguards that they share."""
