"""The programs that a scheduler runs, free of AiiDA. Each reads and writes records in its folder."""
