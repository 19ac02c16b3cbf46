"""What the API and the workers share: settings, records, the queue, events and the file store."""
