"""The service as one object."""

from tomoserve.service.access.quotas import Quotas
from tomoserve.service.jobs.catalogue import Datasets, Jobs
from tomoserve.service.jobs.queues import Dispatcher
from tomoserve.service.jobs.results import Results
from tomoserve.service.jobs.workers import Workers
from tomoserve.service.settings import Settings
from tomoserve.service.storage.broker import Broker
from tomoserve.service.storage.store import Store


class Service:
    """One for each process, shared by its threads. Its calls block; it connects on first use."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.broker = Broker(settings.broker_url())
        self.dispatcher = Dispatcher(self.broker)
        self.store = Store(settings.data_dir, settings.reserve_mb)
        self.quotas = Quotas(self.broker, settings.limits, settings.quotas)
        self.datasets = Datasets(self.broker, self.store, self.quotas)
        self.jobs = Jobs(self.broker, self.store)
        self.results = Results(self.broker, self.store)
        self.workers = Workers(self.broker, settings.lease_s)

    def close(self) -> None:
        self.broker.redis.close()
