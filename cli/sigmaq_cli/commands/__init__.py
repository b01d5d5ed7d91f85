"""One module for each family of commands. Each imports heavy code only when it runs."""
