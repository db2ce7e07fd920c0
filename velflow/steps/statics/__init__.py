"""The `statics` step: passes over the survey on the workers, and their solution on the driver."""
