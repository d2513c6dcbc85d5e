"""What released versions promise: their interface, and the files that they wrote."""
