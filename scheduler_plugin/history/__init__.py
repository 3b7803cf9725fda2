"""What happened on a cluster: recording it, reading it, and replaying it."""
