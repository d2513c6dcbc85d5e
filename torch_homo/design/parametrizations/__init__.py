"""Ways to describe a design: starting densities and neural networks."""
