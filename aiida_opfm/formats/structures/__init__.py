"""Crystal structures in the files that users bring."""
