"""The bookkeeping of a run: count, stop, report and assign the status."""
