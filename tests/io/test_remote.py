import json
import multiprocessing
import pickle
import random
import sys
import traceback
import unicodedata
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from hypothesis import given, settings
from hypothesis import strategies as st

import torchepd
from tests.archived import KINDS, pack
from tests.helpers import traced_memory
from tests.io.media import SAMPLE
from torchepd.io import archives, names
from torchepd.io.audio.file import read_audio
from torchepd.io.labels.manifests import Reader
from torchepd.io.labels.records import Reading
from torchepd.io.remote import Remote

DATA = random.Random(0).randbytes(1_500_000)
FILES = [(f"spk/{n}.flac", DATA[n : n + 150_000]) for n in range(7)]
TREE = ["b #1%.wav", "é.flac", "a/1.wav", "a/notes.txt", "a/deep/2.wav", "a-b/3.wav"]


class FakeGoogle(MemoryFileSystem):
    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("gs://"))


def registry():
    return sys.modules["fsspec.registry"]._registry


@pytest.fixture(params=["http", "s3", "gs"])
def store(request, monkeypatch):
    if request.param == "s3":
        return request.getfixturevalue("bucket")
    if request.param == "gs":
        monkeypatch.setitem(registry(), "gs", FakeGoogle)
        monkeypatch.setattr(FakeGoogle, "store", {})
        return SimpleNamespace(
            url="gs://b", put=lambda key, data: FakeGoogle().pipe_file(f"/b/{key}", data)
        )
    web = request.getfixturevalue("web")

    def put(key, data):
        (web.root / key).parent.mkdir(parents=True, exist_ok=True)
        (web.root / key).write_bytes(data)

    return SimpleNamespace(url=web.url, put=put)


def content(remote):
    with remote.open() as file:
        return file.read()


def listed(remote, **options):
    errors = []
    return Reader(Reading(on_error=errors.append), **options).entries(remote, remote.parent), errors


def test_audio_is_what_the_local_file_holds(store):
    store.put("a.wav", SAMPLE.read_bytes())
    [(below, file)] = pickle.loads(pickle.dumps(Remote(f"{store.url}/a.wav").files()))
    assert below == "" and file.stamp[0] == SAMPLE.stat().st_size
    np.testing.assert_array_equal(read_audio(file)[0], read_audio(SAMPLE)[0])
    with pytest.raises(FileNotFoundError, match=f"^{store.url}/b.wav: no such file"):
        read_audio(Remote(f"{store.url}/b.wav"))
    store.put("empty.wav", b"")
    with pytest.raises(ValueError, match=f"^{store.url}/empty.wav: the file is empty"):
        read_audio(Remote(f"{store.url}/empty.wav"))


def test_folders_and_globs(store):
    for name in [*TREE, ".Trash/4.wav", "a/._1.wav"]:
        store.put(f"set/{name}", name.encode())
    for end, expected in {
        "": TREE,
        "/": TREE,
        "/*.wav": TREE[:1],
        "/*/*.wav": ["a/1.wav", "a-b/3.wav"],
        "/**/[12].wav": ["a/1.wav", "a/deep/2.wav"],
        "/a-*": ["a-b/3.wav"],
    }.items():
        found = Remote(f"{store.url}/set{end}").files()
        assert [name for name, _ in found] == expected
        assert end or [content(file).decode() for _, file in found] == expected
    with pytest.raises(FileNotFoundError, match="none matches"):
        Remote(f"{store.url}/set/*.mp3").files()
    store.put("take [1].wav", b"x")
    assert content(Remote(f"{store.url}/take [1].wav").files()[0][1]) == b"x"


@pytest.mark.parametrize("kind", ["a.tar", "a.tar.gz", "a.zip", "a.parquet"])
def test_shards_hold_what_local_ones_do(store, kind, tmp_path):
    store.put(kind, pack(tmp_path / kind, FILES).read_bytes())
    shard = Remote(f"{store.url}/{kind}")
    assert [(m.name, m.data) for m in archives.streamed(shard)] == FILES
    member = archives.member_at(shard / "spk/5.flac")
    with archives.Reader() as reader:
        assert member.path == f"{shard}/spk/5.flac" and reader.read(member) == FILES[5][1]
    [missing] = archives.streamed(shard.with_name(f"no-{kind}"))
    assert missing.error == f"{store.url}/no-{kind}: no such file"


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_a_shard_is_fetched_once(web, kind, ranges):
    web.ranges = ranges
    files = [(f"{n}.wav", DATA[n * 90_000 :][:90_000]) for n in range(3 if "z" in kind else 16)]
    size = (
        pack(web.root / kind, files, **{"row_group_size": 8} if "q" in kind else {}).stat().st_size
    )
    assert [(m.name, m.data) for m in archives.streamed(Remote(f"{web.url}/{kind}"))] == files
    if "tar" in kind or not ranges:
        assert len(web.requests) == 1
    assert web.sent[kind] <= size + 6 * 2**16


def test_a_shard_is_never_held(web):
    pack(web.root / "a.tar", [(f"{n}.wav", DATA[:200_000]) for n in range(100)])
    stream = archives.streamed(Remote(f"{web.url}/a.tar"))
    next(stream)  # the server has the file in memory by now
    with traced_memory() as memory:
        count = sum(len(m.data) for m in stream)
    assert count == 99 * 200_000 and memory.peak < count / 4


@pytest.mark.parametrize("kind", ["a.tar", "a.tar.gz"])
def test_links_in_a_streamed_shard(web, kind):
    links = [("early.wav", "blob"), ("late.wav", "blob"), ("again.wav", "x.wav")]
    pack(web.root / kind, [links[0], ("blob", DATA[:999]), ("x.wav", b"x"), *links[1:]])
    found = {m.name: m.data for m in archives.streamed(Remote(f"{web.url}/{kind}"))}
    assert found == {"x.wav": b"x", "again.wav": b"x"} | dict.fromkeys(
        ["early.wav", "late.wav"], DATA[:999]
    )


@pytest.mark.parametrize("ranges", [True, False])
def test_a_download_goes_on_where_it_dropped(web, ranges):
    (web.root / "a").write_bytes(DATA)
    web.ranges, web.statuses["a"] = ranges, [503]
    web.drop("a", at=300_000, times=2)
    assert content(Remote(f"{web.url}/a")) == DATA
    assert web.sent["a"] <= len(DATA) + (2**13 if ranges else 600_000)


def test_a_server_that_states_no_length(web):
    (web.root / "a").write_bytes(DATA)
    web.ranges = web.lengths = False
    assert content(Remote(f"{web.url}/a")) == DATA and len(web.requests) == 1


def test_a_file_that_changes_is_not_spliced(web):
    (web.root / "a").write_bytes(DATA)
    with Remote(f"{web.url}/a").open(in_order=False) as file:
        (web.root / "a").write_bytes(DATA[1:])
        with pytest.raises(OSError, match="changed while"):
            file.read()


@pytest.mark.parametrize("kind", ["a.tar", "a.tar.gz", "a.zip", "a.parquet"])
def test_a_connection_that_stays_down_is_named(web, kind):
    size = pack(web.root / kind, FILES).stat().st_size
    web.drop(kind, at=int(0.8 * size))
    found = list(archives.streamed(Remote(f"{web.url}/{kind}")))
    errors = [m.error for m in found if m.error]
    assert errors and all("the connection dropped; tried 4 times" in error for error in errors)
    assert {(m.name, m.data) for m in found if not m.error} < set(FILES)


def test_seeking_anywhere(web):
    (web.root / "a").write_bytes(DATA)

    @settings(max_examples=10)
    @given(st.booleans(), st.lists(st.tuples(*[st.integers(0, 16)] * 2), max_size=4))
    def check(ranges, reads):
        web.ranges = ranges
        with Remote(f"{web.url}/a").open() as file:
            for start, count in ((99_991 * a, 3**b // 40) for a, b in reads):
                file.seek(start)
                assert file.read(count) == DATA[start : start + count]

    check()


def test_forked_workers_leave_their_parent_connected(store):
    store.put("a", b"bytes")
    remote = Remote(f"{store.url}/a")
    assert content(remote) == b"bytes"
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(content, [remote] * 4).get(60) == [b"bytes"] * 4
    assert content(remote) == b"bytes"


def test_manifests_and_their_companions(store, tmp_path):
    decomposed = unicodedata.normalize("NFD", "é 1.wav")
    store.put(f"audio/{decomposed}", b"audio")
    rows = ["../audio/é 1.wav", f"{store.url}/audio/b.wav", str(tmp_path / "c.wav")]
    store.put("lists/m.jsonl", "\n".join(json.dumps({"path": row}) for row in rows).encode())
    [entry], errors = listed(manifest := Remote(f"{store.url}/lists/m.jsonl"))
    assert entry.id == "é 1" and content(entry.audio_filepath) == b"audio"
    assert len(errors) == 2 and all("--allow-urls" in error for error in errors)
    entries, errors = listed(manifest, urls=True)
    assert [str(entry.audio_filepath) for entry in entries[1:]] == rows[1:] and not errors

    store.put("wav.scp", b"x audio/x.wav\n"), store.put("segments", b"x-1 x 1 2\n")
    store.put("turns.rttm", "SPEAKER é_1 1 1 1 <NA> <NA> a <NA> <NA>\n".encode())
    for name in ("wav.scp", "turns.rttm"):
        [entry], errors = listed(Remote(f"{store.url}/{name}"))
        assert entry.segments == [(1, 2)] and not errors
    assert content(entry.audio_filepath) == b"audio"


def test_only_what_the_caller_names_is_opened(web, tmp_path):
    url = f"{web.url}/a.wav?sig=SECRET".replace("//", "//me:SECRET@")
    for name, text in {
        "m.txt": url,
        "m.jsonl": json.dumps({"audio_filepath": url}),
        "m.csv": f"path,text\n{url},x",
        "wav.scp": f"a {url}",
    }.items():
        (tmp_path / name).write_text(text)
        entries, [error] = listed(tmp_path / name)
        assert not entries and "is a URL" in error and "SECRET" not in error
        assert listed(tmp_path / name, urls=True)[0][0].audio_filepath == Remote(url)
    for audio in (url, {"path": url}):
        with pytest.raises(ValueError, match=f"^{web.url}/a.wav: is a URL"):
            torchepd.detect(audio)
    assert not web.requests
    (web.root / "list.mp3").write_text(f"#EXTM3U\n{url}\n")
    with pytest.raises(ValueError, match="playlist"):
        read_audio(Remote(f"{web.url}/list.mp3"))
    assert len(web.requests) == 1


@pytest.mark.parametrize("status", [400, 403, 404, 500])
def test_secrets_reach_the_server_and_nothing_else(web, status):
    query = "?X-Amz-Signature=SECRET%2F%7E+a"
    remote = Remote(f"{web.url}/a.wav{query}".replace("//", "//me:SECRET@"))
    web.statuses["a.wav"] = [status] * 9
    with pytest.raises(OSError, match=f"^{web.url}/a.wav: ") as raised:
        read_audio(remote)
    shown = [*traceback.format_exception(raised.value), repr(remote), remote.identity, remote.stem]
    assert "SECRET" not in "".join(shown)
    _, path, headers = web.requests[-1]
    assert path == f"/a.wav{query}" and headers["Authorization"] == "Basic bWU6U0VDUkVU"
    assert len(web.requests) == (4 if status == 500 else 1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("https://me:p@ss@h:80/a@b.wav?x#y: gone", "https://h:80/a@b.wav: gone"),
        ("s3://KEY:SE/CR+ET@b/a?.wav", "s3://b/a?.wav"),
        ("'curl https://h/my file.wav?sig=a&b=c |'", "'curl https://h/my file.wav |'"),
        ("what?a=1 me@h", "what?a=1 me@h"),
    ],
)
def test_secrets_are_taken_out_of_any_text(text, expected):
    assert names.without_secrets(text) == expected


def test_a_query_tells_files_apart_but_a_signature_does_not(web):
    one, again, two = (Remote(f"{web.url}/get?id={n}&sig={s}") for n, s in ("1a", "1b", "2a"))
    assert one.identity == again.identity != two.identity and str(one) == str(two)


@pytest.mark.parametrize(
    "url", ["ftp://127.0.0.1/a", "file:///a", "s3://k:SECRET@b/a", "http:///a"]
)
def test_urls_that_no_driver_takes(url):
    with pytest.raises(ValueError) as raised:
        Remote(url)
    assert "SECRET" not in str(raised.value)


@pytest.mark.parametrize(("scheme", "package"), [("gs", "gcsfs"), ("s3", "s3fs")])
def test_a_missing_driver_is_named(scheme, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(registry(), scheme, raising=False)
    assert scheme not in fsspec.registry
    with pytest.raises(OSError, match=f"^{scheme}://b/a.wav: .* needs {package}: install"):
        Remote(f"{scheme}://b/a.wav").files()
