"""From the graph to the tape, and from the tape to C."""
