"""What the solvers share. It imports none of them."""
