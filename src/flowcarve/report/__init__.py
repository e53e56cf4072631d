"""The last step: findings as text, a figure, a page or a table for a paper."""
