"""Back ends solve many programs of one stage. `base.Backend` is all that the recursion sees."""
