"""Metal artefact reduction."""
