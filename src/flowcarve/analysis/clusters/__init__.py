"""Tests between clusters that were found in the same data."""
