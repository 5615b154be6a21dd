"""The inequalities that keep a safe set invariant, and the class-K functions in them."""
