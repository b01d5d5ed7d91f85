"""Logs in columns, from tools that neither quote nor escape the text that users give them."""
