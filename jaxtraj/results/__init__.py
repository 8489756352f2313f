"""What the verbs return, and how it is laid out in a file."""
