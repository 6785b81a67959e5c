"""Triton kernels for the native format. Importing any module of this package imports Triton.

They are reached only through `samplers/fused.py`, which checks them against the torch code that they must equal.
"""
