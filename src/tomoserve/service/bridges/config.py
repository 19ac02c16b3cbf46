"""Peers, presets and the listener, as the settings hold them. docs/pacs.md has examples."""

import base64
import binascii
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FilePath,
    HttpUrl,
    IPvAnyNetwork,
    SecretStr,
    StringConstraints,
    ValidationInfo,
    model_validator,
)

from tomoserve.spec.bridges import PeerName, PeerPath
from tomoserve.spec.job import Job, parse_job

AeTitle = Annotated[
    str, StringConstraints(strip_whitespace=True, pattern=r"^[ -\[\]-~]+$", max_length=16)
]
Owner = Annotated[str, StringConstraints(strip_whitespace=True, to_lower=True, min_length=1)]
Trimmed = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
OWN_TITLE = "TOMOSERVE"
QUIET_S = 10.0


def _bare(url: HttpUrl) -> HttpUrl:
    if url.username or url.password:
        raise ValueError("Give credentials in their own fields, not in the URL")
    return url


def _origin(text: str) -> str:
    """As a browser writes it in `Origin`: in lower case, without a default port or a last slash."""
    found = re.fullmatch(r"(https?)://([a-z0-9._-]+|\[[0-9a-f:]+\])(:\d+)?/?", text.strip().lower())
    if not found:
        raise ValueError("Write an origin as https://viewer.example, with no path and no wildcard")
    scheme, host, port = found.groups("")
    return f"{scheme}://{host}{'' if port == {'http': ':80', 'https': ':443'}[scheme] else port}"


def _any_case(value: Any) -> Any:
    """A choice as people type it, such as `C-MOVE` for `move`."""
    return re.sub(r"^c[-_ ]?", "", value.strip().lower()) if isinstance(value, str) else value


Origin = Annotated[str, AfterValidator(_origin)]


class _Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
        coerce_numbers_to_str=True,
    )


class _Shared(_Section):
    owners: list[Owner] | None = None
    """Whose keys may use it. Default: everyone's."""

    def admits(self, owner: str) -> bool:
        return self.owners is None or owner.lower() in self.owners


class _Peer(_Shared):
    timeout_s: float = Field(default=60, gt=0)
    """The longest silence within one exchange."""
    retry_hours: float = Field(default=72, ge=0)
    """A delivery that has not got through by then has failed."""
    max_backoff_s: float = Field(default=300, gt=0)
    """The wait between attempts doubles from one second up to this."""


class _Archive(_Peer):
    pull: bool = True
    """Whether jobs may fetch series from it."""
    pull_retry_s: float = Field(default=60, ge=0)
    """A job fails once its peer has been away for this long."""


class _Searchable(_Archive):
    search: bool = True
    """Whether it may be searched. If not, a pull must give both UIDs."""


class Certificates(_Section):
    """The PEM files of one end of a TLS connection."""

    ca_file: Path | None = None
    cert_file: Path | None = None
    """Our certificate, followed by any intermediate ones."""
    key_file: Path | None = None
    """Its private key. Default: in `cert_file`."""
    key_password: SecretStr = SecretStr("")

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("A key_file needs its certificate, as cert_file")
        return self


class _Client(Certificates):
    ca_file: FilePath | None = None
    """The certificates to trust, in place of the system's."""
    cert_file: FilePath | None = None
    key_file: FilePath | None = None


class HttpPeer(_Client, _Peer):
    url: Annotated[HttpUrl, AfterValidator(_bare)]

    @model_validator(mode="after")
    def _encrypted(self) -> Self:
        if self.cert_file and self.url.scheme != "https":
            raise ValueError("A cert_file needs a URL that starts with https")
        return self


class OAuthClient(_Section):
    """The client credentials grant of OAuth 2.0 (RFC 6749, 4.4)."""

    token_url: Annotated[HttpUrl, AfterValidator(_bare)]
    client_id: Trimmed
    client_secret: SecretStr
    scope: Trimmed | None = None
    audience: Trimmed | None = None
    credentials_in: Annotated[Literal["header", "body"], BeforeValidator(_any_case)] = "header"


class DicomwebPeer(HttpPeer, _Searchable):
    """`url` is the root under which `studies` lies."""

    kind: Literal["dicomweb"]
    username: str | None = None
    password: SecretStr = SecretStr("")
    token: SecretStr | None = None
    oauth: OAuthClient | None = None

    @model_validator(mode="after")
    def _one_identity(self) -> Self:
        if self.oauth and (self.token or self.username):
            raise ValueError("With oauth, leave out token and username")
        return self


class DimsePeer(_Client, _Searchable):
    kind: Literal["dimse"]
    host: Trimmed
    port: int = Field(ge=1, le=65535)
    ae_title: AeTitle
    calling_ae_title: AeTitle = OWN_TITLE
    retrieve: Annotated[Literal["get", "move"], BeforeValidator(_any_case)] = "get"
    """C-GET, or C-MOVE to the listener's own title."""
    tls: bool | None = None
    """Default: on where a `ca_file` or a `cert_file` is given."""
    server_name: Trimmed | None = None
    """The name that its certificate must bear. Default: `host`."""

    @property
    def encrypted(self) -> bool:
        return bool(self.ca_file or self.cert_file) if self.tls is None else self.tls


class WebhookPeer(HttpPeer):
    kind: Literal["webhook"]
    secret: SecretStr = Field(min_length=16)
    report_failure: bool = True
    """Whether it is also told of a job that failed."""

    @property
    def key(self) -> bytes:
        """The secret's bytes. As in Standard Webhooks, what follows `whsec_` is base64."""
        secret = self.secret.get_secret_value()
        if not secret.startswith("whsec_"):
            return secret.encode()
        return base64.b64decode(secret.removeprefix("whsec_") + "==")

    @model_validator(mode="after")
    def _decodes(self) -> Self:
        try:
            _ = self.key
        except binascii.Error:
            raise ValueError("A secret that starts with whsec_ must go on in base64") from None
        return self


class _FilePeer(_Archive):
    results: PeerPath = "results"
    """The folder within it below which results are written."""


def _absolute(path: Path) -> Path:
    if not path.expanduser().is_absolute():
        raise ValueError("Give the whole path, starting with /")
    return path.expanduser()


class FolderPeer(_FilePeer):
    kind: Literal["folder"]
    root_dir: Annotated[Path, AfterValidator(_absolute)]
    """As the workers see it. The API need not."""


class S3Peer(HttpPeer, _FilePeer):
    """`url` is the store's endpoint. Without keys, requests are anonymous."""

    kind: Literal["s3"]
    bucket: Annotated[Trimmed, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]*$")]
    prefix: PeerPath = ""
    region: Trimmed = "us-east-1"
    access_key: Trimmed | None = None
    secret_key: SecretStr = SecretStr("")
    addressing: Annotated[Literal["path", "virtual"], BeforeValidator(_any_case)] = "path"
    """Whether the bucket's name follows the host's in a URL, or goes before it."""

    @model_validator(mode="after")
    def _both_keys(self) -> Self:
        if bool(self.access_key) != bool(self.secret_key.get_secret_value()):
            raise ValueError("Give both access_key and secret_key, or neither")
        return self


Source = DicomwebPeer | DimsePeer | FolderPeer | S3Peer
_AnyPeer = DicomwebPeer | DimsePeer | WebhookPeer | FolderPeer | S3Peer
KINDS = [get_args(peer.model_fields["kind"].annotation)[0] for peer in get_args(_AnyPeer)]


def _with_kind(peer: Any) -> Any:
    """As a job's choices, the kind may be typed in any letter case and spacing."""
    if not isinstance(peer, Mapping):
        return peer
    kind = re.sub(r"[\s_-]", "", str(peer.get("kind"))).casefold()
    if kind not in KINDS:
        raise ValueError(f"Its kind must be one of {', '.join(KINDS)}")
    return {**peer, "kind": kind}


Peer = Annotated[_AnyPeer, Field(discriminator="kind"), BeforeValidator(_with_kind)]


class Watch(_Section):
    """A folder in which each file or folder is one scan."""

    peer: PeerName
    path: PeerPath = ""
    pattern: Trimmed = "*"
    """The names that are scans, with `*` and `?`, in any letter case."""
    wait_for: Trimmed | None = None
    """Such a pattern for a file that a scan's folder must hold before it starts."""
    owner: Owner = "local"
    """Whose jobs they become."""


class Preset(_Shared):
    """A job that starts by itself on each CT series sent to it, or each scan that it watches."""

    job: Annotated[Job, BeforeValidator(parse_job)]
    quiet_s: float = Field(default=QUIET_S, ge=0)
    """The series counts as whole once nothing more of it has come for this long."""
    ae_title: AeTitle | None = None
    """What the listener answers to for it. Default: its name, in any case."""
    watch: Watch | None = None

    @property
    def takes_series(self) -> bool:
        """Whether a PACS can send to it."""
        return self.job.method.roles[self.role].kind == "volume"

    @property
    def role(self) -> str:
        """The input that the series becomes."""
        return next(iter(self.job.method.roles))

    @model_validator(mode="after")
    def _takes_a_series(self) -> Self:
        if not (self.takes_series or self.watch):
            raise ValueError(
                f"The method {self.job.method.name} does not start from images, so it needs a watch"
            )
        if self.role in self.job.inputs or self.role in self.job.pull:
            raise ValueError(f"The series that arrives is the input '{self.role}': leave it out")
        return self


class Sender(_Section):
    """A calling AE title that the listener accepts."""

    owner: Owner = "local"
    """Whose datasets and jobs its series become."""
    addresses: list[IPvAnyNetwork] = []
    """Where it may call from. Default: this host only, since anyone can claim a title."""
    certificate_name: Trimmed | None = None
    """A name that its client certificate must bear."""


class Listener(Certificates):
    """With a `cert_file` it speaks only TLS, and with a `ca_file` it demands a certificate."""

    host: Trimmed = "127.0.0.1"
    port: int = Field(default=11112, ge=0, le=65535)
    ae_title: AeTitle = OWN_TITLE
    """Series sent to this title are stored, and start no job."""
    callers: dict[AeTitle, Sender] = {}
    associations: int = Field(default=16, ge=1)
    """How many may be open at once."""

    @model_validator(mode="after")
    def _can_check(self) -> Self:
        if self.ca_file and not self.cert_file:
            raise ValueError("To check callers against a ca_file, the listener needs a cert_file")
        if not self.ca_file and any(one.certificate_name for one in self.callers.values()):
            raise ValueError("A caller's certificate_name needs the listener's ca_file")
        return self


def presets_by_title(presets: Mapping[str, Preset]) -> dict[str, str]:
    """The name of the preset that each called AE title, in upper case, picks."""
    return {(p.ae_title or name).upper(): name for name, p in presets.items() if p.takes_series}


def check_presets(presets: Mapping[str, Preset], info: ValidationInfo) -> Mapping[str, Preset]:
    """Refuse, at start-up, presets that could never run."""
    if len(presets_by_title(presets)) < sum(p.takes_series for p in presets.values()):
        raise ValueError("Two presets answer to the same AE title")
    for name, preset in presets.items():
        for peer in (*preset.job.deliver, *(pull.peer for pull in preset.job.pull.values())):
            if "peers" in info.data and peer not in info.data["peers"]:
                raise ValueError(f"The preset {name} names the peer {peer}, which is not set")
        if preset.watch and "peers" in info.data:
            _check_watch(name, preset.watch, preset.job, info.data["peers"])
    return presets


def _check_watch(name: str, watch: Watch, job: Job, peers: Mapping[str, Peer]) -> None:
    peer = peers.get(watch.peer)
    if not (isinstance(peer, FolderPeer) and peer.pull):
        raise ValueError(f"The preset {name} can only watch a folder peer that allows pulls")
    if Path(watch.path).is_relative_to(peer.results):
        raise ValueError(f"The preset {name} watches the folder that results are written to")
    for used in (watch.peer, *job.deliver):
        if not peers[used].admits(watch.owner):
            raise ValueError(f"The preset {name} needs a watch.owner who may use the peer {used}")
