"""The velocity transforms, their inverses, and measures of coherence."""
