"""Tables of the user's, and Markov chains fitted to them."""
