"""The inputs of ``pw.x`` and its tools, and what their results allow."""
