"""Jobs that wait for others. Work without dependencies runs, and compiles, nothing from here."""
