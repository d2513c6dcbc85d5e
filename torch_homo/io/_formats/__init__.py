"""One module for each file format of a field. The table in ``formats.py`` lists them."""
