"""What every other package may use: arrays, random streams, checks of arguments, progress."""
