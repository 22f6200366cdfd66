"""Starting runs: from a file or a node to a builder, in the foreground, on the daemon, and as a screen."""
