"""Ray: the runtime, simulator actors, a resumable map and distributed training."""
