"""Hankel operators, proximal maps and recursions: the only home of compiled kernels. Private."""
