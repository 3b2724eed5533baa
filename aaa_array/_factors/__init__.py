"""Limited lists of low-rank factors: apply, append, compress."""
