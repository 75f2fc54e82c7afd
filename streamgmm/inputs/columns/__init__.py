"""Which columns of an input are used, and the role of each: feature, weight, key or time."""
