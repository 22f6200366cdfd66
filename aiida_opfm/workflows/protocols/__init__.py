"""From a protocol and the wishes of a user to the inputs of the work chains and of their codes."""
