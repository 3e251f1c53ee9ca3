"""A crystal cut in two: the geometry of the cut, and what is derived from its half spaces."""
