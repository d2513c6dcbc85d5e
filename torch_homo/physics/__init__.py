"""Elasticity, conduction, thermal expansion and local fields, as differentiable torch ops.

Each physics is a subclass of ``_physics.Physics``, in the module of its public function. A call
goes through ``_module.py``, which tells eager calls from compiled ones, to ``_problem.py``, which
checks the input, runs the solver and joins the result to autograd.
"""

# Defining a physics registers it. Solves that need several run them in this order.
from . import elasticity, conduction, expansion  # noqa: F401, I001
