"""The solver for hard and mostly void cells: it stores the solid alone, and follows its shape."""
