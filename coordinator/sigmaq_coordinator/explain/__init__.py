"""Why work waits, in words. It reads SQL alone, so any coordinator can say."""
