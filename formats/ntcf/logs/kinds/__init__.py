"""A parser for each kind of log. `detection` chooses among them."""
