"""Logs in columns, from tools that neither quote nor escape the text that users give them.

A job's name, for example, may hold the delimiter or a line break. A row can then have several
*readings*: ways to assign its cells to the columns. `headers` finds the columns, `layouts` splits a
line into cells, `readings` lists the readings, `rows` joins lines into rows, and `table` chooses a
reading for each row.
"""
