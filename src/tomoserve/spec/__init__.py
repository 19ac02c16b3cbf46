"""The job as Pydantic models: the one definition behind REST, CLI, page and docs."""
