"""The norms in which the methods take their steps, and the weights that define them."""
