"""Read-only queries behind the API. They return plain rows, with times in Unix seconds."""
