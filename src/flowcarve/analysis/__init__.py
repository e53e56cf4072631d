"""Your own data: inputs, options, the run, and the result with its summary, plot and page."""
