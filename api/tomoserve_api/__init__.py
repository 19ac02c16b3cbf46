"""The HTTP face of the service: routes, access, events, DICOMweb and the web page."""
