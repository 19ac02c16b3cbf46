"""Which peers an owner may name."""

from tomoserve.errors import InputError
from tomoserve.service.bridges.config import DicomwebPeer, DimsePeer, Peer, WebhookPeer
from tomoserve.service.settings import Settings
from tomoserve.spec.job import Job


def peers_of(settings: Settings, owner: str) -> dict[str, Peer]:
    return {name: peer for name, peer in settings.peers.items() if peer.admits(owner)}


def find_peer(settings: Settings, owner: str, name: str, field: str) -> Peer:
    """The peer of that name. One that the owner may not use does not exist for them."""
    peers = peers_of(settings, owner)
    if name not in peers:
        known = f"The peers are: {', '.join(peers)}" if peers else "Set them in TOMOSERVE_PEERS"
        raise InputError(f"There is no peer named '{name}'. {known}.", field)
    return peers[name]


def can_pull(peer: Peer) -> bool:
    return not isinstance(peer, WebhookPeer) and peer.pull


def find_source(settings: Settings, owner: str, name: str, field: str) -> DicomwebPeer | DimsePeer:
    """The peer of that name, if series may be fetched from it."""
    peer = find_peer(settings, owner, name, field)
    if isinstance(peer, WebhookPeer) or not can_pull(peer):
        raise InputError(f"The peer '{name}' only receives. Pull from another.", field)
    return peer


def find_archive(settings: Settings, owner: str, name: str, field: str) -> DicomwebPeer | DimsePeer:
    """The peer of that name, if it may be searched."""
    peer = find_peer(settings, owner, name, field)
    if not (isinstance(peer, DicomwebPeer | DimsePeer) and peer.pull and peer.search):
        mend = " Give only study_uid and series_uid." if can_pull(peer) else ""
        raise InputError(f"The peer '{name}' cannot be searched.{mend}", field)
    return peer


def check_recipient(settings: Settings, owner: str, name: str, field: str, *, images: bool) -> None:
    """Refuse a delivery that could never be made. `images` says that the result is a volume."""
    if not isinstance(find_peer(settings, owner, name, field), WebhookPeer) and not images:
        raise InputError(
            f"The peer '{name}' takes images, and this job gives projections. Use a webhook.", field
        )


def check_bridges(settings: Settings, job: Job, owner: str) -> None:
    """Refuse what is wrong with a job's `pull` and `deliver`, before any peer is called."""
    for name in job.deliver:
        check_recipient(settings, owner, name, "deliver", images=job.method.name != "project")
    for role, pull in job.pull.items():
        find_source(settings, owner, pull.peer, f"pull.{role}.peer")
        if pull.needs_search:
            find_archive(settings, owner, pull.peer, f"pull.{role}")
        try:
            kind = job.role(role).kind
        except InputError as error:
            raise InputError(str(error), f"pull.{role}") from None
        if kind != "volume":
            raise InputError(
                f"The input '{role}' is a {kind}, and a PACS holds images. Upload it instead.",
                f"pull.{role}",
            )
    for name, wanted in job.method.roles.items():
        if job.pull and wanted.required and name not in job.pull and not job.inputs.get(name):
            raise InputError(
                f"The method {job.method.name} also needs the input '{name}'.", f"inputs.{name}"
            )
