"""Lower bounds on the objective: LP1 from section 2 of the paper, and its extensions."""
