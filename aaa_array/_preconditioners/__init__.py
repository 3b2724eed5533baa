"""M by name: what each name builds from the entries of J, and the choice among them."""
