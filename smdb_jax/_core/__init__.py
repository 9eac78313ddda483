"""Only what several families of methods use."""
