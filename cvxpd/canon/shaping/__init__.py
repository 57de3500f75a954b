"""The second phase: gather like terms, and place each on x as part of f, or on rows z = Kx + c as part of h."""
