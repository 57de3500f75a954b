"""Second, shape the form: gather like terms, and place each on x or on rows of its own."""
