"""What the API, the worker and the listener share to exchange DICOM with a PACS."""
