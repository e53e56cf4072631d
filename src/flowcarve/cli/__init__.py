"""The `flowcarve` command: its flags, its output folder, and what it prints."""
