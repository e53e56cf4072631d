"""The files of single-cell data: counts, scaled tables, labels, and the paper's downloads."""
