"""Running one step of a job under its lease: its files, its reports and its failures."""
