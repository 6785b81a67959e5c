"""Triton kernels for the native format. Importing any module of this package imports Triton.

They are reached only through `generation/gpu.py`, which checks them against the torch code that they must equal.
"""
