"""Image files, and sequences and stacks of them."""
