"""Text for people: times, sizes, quotations and suggestions. It imports no large library."""
