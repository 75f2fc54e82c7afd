"""Private. The learners that the commands run, their state file, and the loop that feeds them."""
