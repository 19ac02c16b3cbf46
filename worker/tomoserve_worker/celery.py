"""Where `celery -A tomoserve_worker` finds the app. It reads the `TOMOSERVE_*` settings."""

from tomoserve.errors import TomoserveError
from tomoserve.service.settings import load_settings
from tomoserve_worker.app import build_app

try:
    app = build_app(load_settings().broker_url())
except TomoserveError as error:
    raise SystemExit(f"Error: {error}") from None
