"""Reading what users bring: tables, single-cell counts and downloads."""
