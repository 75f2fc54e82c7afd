"""Private. Turns each kind of input into blocks of (locations, weights), a module a kind."""
