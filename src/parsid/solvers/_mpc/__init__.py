"""Optimal control with l1 terms and limits: the problem, its two solvers, and the compiled closed loop.

``_layout`` writes the problem as terms. ``_dense`` solves small ones by ``_active_set``, after ``_condense``
has eliminated the states. ``_staged`` keeps the states and solves by ``_admm`` and ``_newton``, in time
linear in the horizon. ``_sample`` and ``_loop`` hold what a controller does around either solver.
"""
