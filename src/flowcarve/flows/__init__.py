"""Normalising flows, which map a statistic's selective law to a normal one, and their training."""
