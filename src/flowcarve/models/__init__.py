"""Selected models: their statistic, their simulation and their naive inference."""
