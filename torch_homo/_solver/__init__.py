"""The cell problem K u = f, solved by conjugate gradients with a multigrid preconditioner.

``cell.py`` is the entry. It splits a batch into groups (``batch.py``), and gives each group's
operator, preconditioner and right-hand side to ``cg.py``. The code is written once over the ops of
``_backend``, for every device and law.
"""
