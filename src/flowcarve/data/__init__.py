"""The user's data: how tables and formulas are read, checked and turned into numbers."""
