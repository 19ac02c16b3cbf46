"""Where the service keeps things: records in Redis, and files in the data folder."""
