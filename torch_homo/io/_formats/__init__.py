"""One module for each file format of a field. ``formats.py`` lists them."""
