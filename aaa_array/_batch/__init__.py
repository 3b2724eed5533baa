"""Many independent systems in lockstep. Whatever is a number in `root` is here an array over the members."""
