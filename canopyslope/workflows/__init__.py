"""The commands. Each reads, calls a method, and writes."""
