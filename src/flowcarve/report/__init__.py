"""The last step of an analysis: present its findings as text, a figure, a page or a table."""
