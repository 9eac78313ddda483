"""A bundle step for losses that change with every batch.

A cut holds only for the batch it came from, so all that survives a step is the aggregate, a fading
mean of subgradients. `propose` steps along it to a trial point. `conclude` takes the loss there on
the same batch, bends the step round the kinks it met, and sets the next step's length from the
linearization errors.

The metric is t P D P. P damps the dominant direction along each axis of a weight matrix, and D is
diagonal. Subgradients are multiplied by P on arrival, so that in between the metric is diagonal.
For a complex leaf, "subgradient" means the direction of ascent: the conjugate of `jax.grad`.
"""
