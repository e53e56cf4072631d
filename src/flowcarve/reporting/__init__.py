"""Tables and pages for people. Whatever the user named stays text in each format."""
