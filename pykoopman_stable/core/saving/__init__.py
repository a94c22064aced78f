"""One declaration for each fitted part, from which files and pickles both follow."""
