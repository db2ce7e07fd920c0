"""Emitting, compiling and caching the code of kernels."""
