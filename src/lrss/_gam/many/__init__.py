"""Many responses on one design: fitting them in a compiled loop, and answering for them all."""
