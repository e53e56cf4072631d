"""Basics that every other package may use: arrays, random streams, errors, storage, progress."""
