"""Text for people: times, quotations and suggestions. Importing it loads nothing heavy."""
