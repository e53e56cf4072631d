"""Files: tables, counts, downloads, stored results and figures. What the user named stays text."""
