"""The solver for hard and for mostly void cells: it stores the solid alone, and follows its shape."""
