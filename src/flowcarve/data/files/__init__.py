"""Readers of the files in which users keep tables: text, xlsx, Parquet, Stata, SPSS and SAS.

`tables.read_table` picks the reader. Each reader returns a `cells.TableFile`, whose columns get
their types from `columns.py` only when they are used.
"""
