"""File names and ids: what counts as audio, and ids that are safe and unique."""

import hashlib
import os
import re
import unicodedata
from collections.abc import Callable, Sequence

_AUDIO = """
    3g2 3gp 8svx aac ac3 aif aifc aiff amr ape asf au avi avr awb bwf caf dts eac3 flac flv gsm
    ircam m2ts m4a m4b m4v mka mkv mov mp2 mp3 mp4 mpc mpeg mpg mts mxf nist oga ogg ogv opus paf
    pvf ra rf64 rm sd2 sds sf shn snd sph spx svx ts tta voc vox w64 wav wave weba webm wma wmv wv
    wv1 wv2 wve xi
"""
AUDIO_SUFFIXES = frozenset(f".{suffix}" for suffix in _AUDIO.split())
_TARS = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz", ".tar.zst")
# A password may hold an unescaped "/", so a colon that starts no port also marks one.
_LOGIN = r"(?:[^/?#\s]*@|[^/?#@:[\s]*:(?!\d*(?:[/?#\s]|$))[^@\n]{0,500}@)"
_QUERY = r"\?[\w.%-]+="  # unlike a glob's question mark
# The fields of a query that change when the same file is signed again, by S3, Google or Azure.
SIGNING = re.compile(
    r"(?i)(x-amz-.*|x-goog-.*|.*signature|.*token|expires|policy|key-pair-id|.*access(key)?id"
    r"|sig|s[eptv]|sk\w+)="
)
_LONGEST_NAME = 200  # bytes; file systems allow 255, and suffixes are still to come


def is_audio_name(name: str) -> bool:
    """Whether `name` ends as audio and video files do, in any letter case."""
    return name[name.rfind(".") :].lower() in AUDIO_SUFFIXES


def is_archive_name(name: str) -> bool:
    """Whether `name` ends as tar, zip and Parquet files do, in any letter case."""
    return name.lower().endswith((*_TARS, ".zip", ".parquet"))


def is_url(text: str) -> bool:
    """Whether `text` starts with a scheme such as `https://`."""
    return re.match(r"[A-Za-z][\w+.-]+://", text) is not None


def url_parts(url: str) -> tuple[str, str, str, str, str]:
    """The scheme, the login with its "@", the host, the path, and the query with its "?"."""
    scheme, _, rest = url.partition("://")
    login = found[0] if (found := re.match(_LOGIN, rest)) else ""
    rest = rest[len(login) :]
    if scheme.lower().startswith("http"):
        rest, mark, query = rest.partition("#")[0].partition("?")
        query = mark + query
    else:
        rest, query = split_query(rest)
    host, _, path = rest.partition("/")
    return scheme.lower(), login, host, f"/{path}", query


def split_query(name: str) -> tuple[str, str]:
    """A name that may hold question marks, and any query such as "?a=1" that follows it."""
    start = found.start() if (found := re.search(_QUERY, name)) else len(name)
    return name[:start], name[start:]


def holds_secret(text: str) -> bool:
    """Whether a URL in `text` has a login or a signature, and not just any query."""
    fields = re.split("[?&]", text)[1:]
    return bool(re.search(f"://{_LOGIN}", text)) or any(map(SIGNING.match, fields))


def without_secrets(text: str) -> str:
    """`text` less the login and the query of each URL in it."""
    text = re.sub(r"(?i)(?<![\w/])(https?:/)(?!/)", r"\1/", text)  # as a `Path` leaves a URL
    if "://" not in text:
        return text
    text = re.sub(f"://{_LOGIN}", "://", text)
    text = re.sub(r"""(?i)(https?://[^\s?#]*+)[?#][^\s"]*?(?=['":]*(?:\s|$)|")""", r"\1", text)
    return re.sub(rf"""{_QUERY}[^\s"]*?(?=['":]*(?:\s|$)|")""", "", text)


def composed(name: str) -> str:
    """The same for "é" as one character, and as the two that a Mac stores."""
    return unicodedata.normalize("NFC", name)


def printable(name: str) -> str:
    """`name` without control characters, line breaks and bytes that are no text."""
    return re.sub("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]", "_", name)


def one_word(name: str) -> str:
    """`name` as a field of a space-separated format."""
    return re.sub(r"""[\s"]""", "_", printable(name)) or "_"


def inside_folder(name: str) -> str:
    """`name` as a relative path that cannot leave the folder that it is joined to."""
    parts = re.sub(r'[\\:*?"<>|]', "_", printable(name)).split("/")
    return "/".join(_shortened(re.sub(r"^\.+$", "_", part)) for part in parts if part) or "_"


def made_unique(names: Sequence[str], key: Callable[[str], str] = str) -> list[str]:
    """`names`, with -2, -3... after each whose `key` came before."""
    taken = set(map(key, names))
    counts: dict[str, int] = {}
    unique = []
    for name in names:
        chosen, count = name, counts.get(key(name), 0) + 1
        if count > 1:
            while key(chosen := f"{name}-{count}") in taken:
                count += 1
            taken.add(key(chosen))
        counts[key(name)] = count
        unique.append(chosen)
    return unique


def below_common_folder(paths: Sequence[str], folders: Sequence[str] = ()) -> list[str]:
    """Absolute `paths`, relative to the deepest folder that holds them and all `folders`."""
    parents = {path.rpartition(os.sep)[0] + os.sep for path in paths} | set(folders)
    try:
        root = os.path.commonpath(list(parents))
    except ValueError:  # several drives, or no path
        root = ""
    return [path[len(root) :].lstrip(os.sep).replace(os.sep, "/") for path in paths]


def without_suffix(name: str) -> str:
    """`name` less its extension."""
    return os.path.splitext(name)[0]  # noqa: PTH122 (a Path would tidy the rest of the name)


def _shortened(part: str) -> str:
    encoded = part.encode()
    if len(encoded) <= _LONGEST_NAME:
        return part
    digest = hashlib.sha256(encoded).hexdigest()[:8]
    return f"{encoded[: _LONGEST_NAME - 9].decode(errors='ignore')}-{digest}"
