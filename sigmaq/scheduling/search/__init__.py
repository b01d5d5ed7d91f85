"""How `auto` improves on the best of the orderings."""
