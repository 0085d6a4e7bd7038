"""What a run keeps on the disk: checkpoints, journals of messages, and recordings."""
