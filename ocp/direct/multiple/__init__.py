"""Multiple shooting and collocation: the states are variables, and IPOPT solves the programme."""
