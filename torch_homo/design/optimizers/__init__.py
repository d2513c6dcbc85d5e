"""The optimizers of topology optimization: optimality criteria (OC) and MMA."""
