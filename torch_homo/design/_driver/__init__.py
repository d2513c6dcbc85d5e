"""The loop behind ``optimize``, in the order in which a call passes through it.

- The arguments: ``problem`` checks them, with ``recipes`` for the groups of settings and
  ``formulation`` for the objective and the constraints.
- The search: ``stages`` plans it, and ``multistart`` takes every start through the stages.
  ``state`` holds what it remembers, which ``checkpoint`` and ``archive`` save.
- One step: ``density_step`` or ``binary_step``. ``domain`` turns design variables into densities,
  ``response`` solves them, ``evaluation`` differentiates the objective and the constraints, and
  ``repair`` makes a binary design that can be manufactured.
- The result: ``finish``, after ``smooth_check`` has chosen among the finalists.
"""
