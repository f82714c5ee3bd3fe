"""The table of steps, the functions that it names, and `correct`, which runs it in memory."""
