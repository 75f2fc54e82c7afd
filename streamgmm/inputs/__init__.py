"""Private. Turns each kind of input into blocks of locations and weights."""
