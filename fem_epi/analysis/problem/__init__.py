"""The parameterised problem F(u, p) = 0 on which every analysis stands, and Newton's method for it."""
