"""Whether the Redis user may do all that the service needs. docs/operation.md gives the ACL."""

from tomoserve.service.errors import MissingRights, StorageFull, Unavailable
from tomoserve.service.storage.broker import PREFIX, Broker

_QUEUE = f"{PREFIX}tasks:*"
# What the API and Celery send themselves. lua/rights.lua lists the commands of the operations.
_COMMANDS = (
    ("SUBSCRIBE", f"{PREFIX}doorbell"),
    ("XRANGE", f"{PREFIX}*", "-", "+"),
    ("SCRIPT", "LOAD", ""),
    ("PING",),
    ("MULTI",),
    ("EXEC",),
    ("BRPOP", _QUEUE, "0"),
    ("SADD", "_kombu.binding.*", ""),
)


def check_rights(broker: Broker) -> None:
    """Raise `MissingRights` unless Redis would allow every command. None of them is run."""
    broker.call("check_rights", commands=_COMMANDS)


def allows_monitoring(broker: Broker) -> bool:
    """Whether Celery may use its channels for remote control and events. Jobs need neither."""
    start = f"/{broker.redis.get_connection_kwargs().get('db', 0)}."
    commands = (
        ("PSUBSCRIBE", f"{start}celery.pidbox"),
        ("PUBLISH", f"{start}celeryev/worker.heartbeat", ""),
        ("PUBLISH", f"{start}celeryev/task.multi", ""),
    )
    try:
        broker.call("check_rights", commands=commands)
    except (Unavailable, StorageFull) as error:
        return not isinstance(error, MissingRights)
    return True


def check_rights_at_start(broker: Broker) -> None:
    """The same, but a broker that is away or full does not keep a process from starting."""
    try:
        check_rights(broker)
    except MissingRights:
        raise
    except (Unavailable, StorageFull):
        pass
