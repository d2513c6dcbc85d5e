"""What every layer uses: argument checks, atomic writes, memory, boundaries and Voigt order."""
