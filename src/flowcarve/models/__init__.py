"""What is fitted and simulated. `base` has the coordinates that every model shares."""
