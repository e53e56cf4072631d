"""Numerical kernels compiled by numba. Importing any module here imports numba, which is slow.

Read `lanes` first, for the decorators, and then `packs`, for the number type that lets a kernel
work on several responses at once.
"""
