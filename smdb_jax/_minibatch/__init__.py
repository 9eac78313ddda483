"""A proximal bundle step for losses that change with every batch.

A cut holds only for the batch it came from, so all that survives a step is the aggregate, a fading
mean of subgradients. Penalties on the parameters are known exactly, and are taken by their proximal
map. Now and then the same batch is evaluated at the end of the step, and the linearization error
there sets the length of the next steps.

The metric is t R P R. R is diagonal, and its square is like Adam's metric. P damps the dominant
direction along each axis of a weight matrix. For a complex leaf, "subgradient" means the direction
of ascent: the conjugate of `jax.grad`.
"""
