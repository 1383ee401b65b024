"""SigMF pairs, segments, sloppy metadata, collections and archives."""

import gzip
import hashlib
import json
import tarfile
import zipfile

import numpy as np
import pytest
import sigmf

from ddsdr.errors import DdsdrWarning, InputError
from ddsdr.io.samples import archives
from ddsdr.io.samples.recording import open_recording

pytestmark = pytest.mark.filterwarnings("error::ddsdr.errors.DdsdrWarning")

SAMPLES = np.random.default_rng(5).standard_normal(600).astype(np.float32).view(np.complex64)
FIELDS = {"core:datatype": "cf32_le", "core:sample_rate": 1e6, "core:version": "1.2.0"}
CLEAN = json.dumps(
    {"global": FIELDS, "captures": [{"core:sample_start": 0, "core:frequency": 915e6}], "annotations": []},
    indent=1,
)
DATATYPES = [f"{c}{kind}8" for c in "cr" for kind in "iu"] + [
    f"{c}{kind}_{order}"
    for c in "cr"
    for kind in ("f32", "f64", "i16", "i32", "u16", "u32")
    for order in ("le", "be")
]


def core(**fields):
    return {f"core:{key}": value for key, value in fields.items()}


@pytest.fixture
def pair(tmp_path):
    def write(data=None, captures=(), name="take.1", **fields):
        metadata = {"global": FIELDS | core(**fields), "captures": list(captures), "annotations": []}
        (tmp_path / f"{name}.sigmf-data").write_bytes(SAMPLES.tobytes() if data is None else data)
        (tmp_path / f"{name}.sigmf-meta").write_text(json.dumps(metadata))
        return tmp_path / f"{name}.sigmf-meta"

    return write


@pytest.mark.parametrize("datatype", DATATYPES)
def test_every_datatype_and_channel_agrees_with_the_sigmf_package(pair, datatype):
    name, _, order = datatype.partition("_")
    dtype = np.dtype(f"{'>' if order == 'be' else '<'}{name[1]}{int(name[2:]) // 8}")
    rng = np.random.default_rng(2)
    data = (
        rng.standard_normal(120).astype(dtype).tobytes()
        if dtype.kind == "f"
        else rng.bytes(120 * dtype.itemsize)
    )
    path = pair(data, [core(sample_start=0)], datatype=datatype, num_channels=3)
    expected = sigmf.sigmffile.fromfile(str(path)).read_samples()
    for channel in range(3):
        recording = open_recording(path, channel=channel)
        assert (recording.datatype, recording.channels, recording.is_complex) == (datatype, 3, name[0] == "c")
        np.testing.assert_allclose(recording.read(), expected[:, channel], atol=3e-7)


@pytest.mark.parametrize(
    "name", ["take.1", "take.1.", "take.1.sigmf-", "take.1.sigmf-meta", "take.1.sigmf-data"]
)
def test_either_file_or_the_stem_names_a_recording(pair, tmp_path, name):
    meta = pair()
    recording = open_recording(tmp_path / name)
    assert recording.paths == [meta, meta.with_suffix(".sigmf-data")]
    np.testing.assert_array_equal(recording.read(), SAMPLES)


def test_half_a_pair(pair):
    meta = pair()
    meta.unlink()
    with pytest.raises(InputError, match=r"no \.sigmf-meta file beside it"):
        open_recording(meta.with_suffix(""))
    assert open_recording(meta.with_suffix(""), datatype="cf32", sample_rate=1).length == 300
    pair().with_suffix(".sigmf-data").unlink()
    with pytest.raises(InputError, match=r"take\.1\.sigmf-data' is missing"):
        open_recording(meta)


def test_flags_supply_or_override_the_metadata(pair):
    with pytest.raises(InputError, match=r"core:sample_rate.*--sample-rate"):
        open_recording(pair(sample_rate=None))
    assert open_recording(pair(sample_rate=None), sample_rate=2e6).sample_rate == 2e6
    with pytest.warns(DdsdrWarning, match="marked as 1000000"):
        assert open_recording(pair(), sample_rate=2e6).sample_rate == 2e6
    with pytest.warns(DdsdrWarning, match="marked as ci8"):
        np.testing.assert_array_equal(open_recording(pair(datatype="ci8"), datatype="cf32").read(), SAMPLES)


def test_a_complex_datatype_pairs_real_channels(pair):
    path = pair(datatype="rf32_le", num_channels=2)
    np.testing.assert_array_equal(open_recording(path, channel=1).read(), SAMPLES.imag)
    np.testing.assert_array_equal(open_recording(path, datatype="cf32_le").read(), SAMPLES)


def test_header_and_trailing_bytes_of_a_foreign_dataset(pair, tmp_path):
    (tmp_path / "take.1.dat").write_bytes(
        b"head!" + SAMPLES[:70].tobytes() + b"mid" + SAMPLES[70:].tobytes() + b"end"
    )
    captures = [core(sample_start=0, header_bytes=5), core(sample_start=70, header_bytes=3)]
    meta = pair(b"", captures, dataset="take.1.dat", trailing_bytes=3)
    for path in (meta, tmp_path / "take.1.dat"):
        np.testing.assert_array_equal(open_recording(path).read(), SAMPLES)
    np.testing.assert_array_equal(open_recording(meta, start=71e-6).read(), SAMPLES[71:])


def test_a_dataset_is_sought_only_inside_the_metadatas_folder(pair, tmp_path):
    pair()
    (tmp_path / "inner").mkdir()
    for dataset in ("../take.1.sigmf-data", str(tmp_path / "take.1.sigmf-data")):
        with pytest.raises(InputError, match="is missing"):
            open_recording(pair(name="inner/other", dataset=dataset))


NOON = "2024-05-01T12:00:00"


@pytest.mark.parametrize(
    ("first", "second", "gap"),
    [
        (core(frequency=1e9), core(frequency=1e9), None),
        (core(frequency=1e9), {}, None),
        (core(frequency=1e9), core(frequency=2e9), 0.0),
        (core(global_index=50), core(global_index=150), None),
        (core(global_index=50), core(global_index=167), 17e-6),
        ({}, core(global_index=167), 67e-6),
        (core(global_index=50), core(global_index=0), 0.0),
        (core(datetime=f"{NOON}Z"), core(datetime=f"{NOON}.0001Z"), None),
        (core(datetime=f"{NOON}.000000001Z"), core(datetime=f"{NOON}.000103251Z"), 3.25e-6),
        (core(datetime=f"{NOON}Z"), core(datetime="2024-05-01 17:30:02+05:30"), 1.9999),
        (core(datetime=f"{NOON}Z"), core(datetime="2024-05-01T11:00:00Z"), 0.0),
    ],
)
def test_a_retune_or_a_time_jump_is_a_boundary(pair, first, second, gap):
    path = pair(captures=[core(sample_start=0) | first, core(sample_start=100) | second])
    chunks = list(open_recording(path).chunks(150))
    unbroken, broken = (
        [(0, None), (150, None)],
        [(0, None), (100, pytest.approx(gap, abs=1e-12)), (250, None)],
    )
    assert [(chunk.offset, chunk.gap) for chunk in chunks] == (unbroken if gap is None else broken)
    assert chunks[1].carrier == (first | second).get("core:frequency")
    assert next(open_recording(path, start=100e-6).chunks()).gap is None


def test_captures_out_of_order_with_an_offset_and_one_without_a_time(pair):
    captures = [
        core(sample_start=5200, datetime=f"{NOON}.5002Z"),
        core(sample_start=5000, datetime=f"{NOON}Z"),
        core(sample_start=5100),
    ]
    chunks = open_recording(pair(captures=captures, offset=5000)).chunks()
    assert [(chunk.offset, chunk.gap) for chunk in chunks] == [
        (0, None),
        (200, pytest.approx(0.5)),
    ]


def test_a_capture_past_the_end_is_a_warning(pair):
    with pytest.warns(DdsdrWarning, match="starts a capture at sample 900"):
        recording = open_recording(pair(captures=[core(sample_start=0), core(sample_start=900)]))
    np.testing.assert_array_equal(recording.read(), SAMPLES)


def test_the_hash_is_checked_only_on_request(pair):
    digest = hashlib.sha512(SAMPLES.tobytes()).hexdigest()
    assert open_recording(pair(sha512=digest.upper()), verify_hash=True).hash_verified
    damaged = pair(SAMPLES[::-1].tobytes(), sha512=digest)
    assert not open_recording(damaged).hash_verified
    with pytest.raises(InputError, match="does not match"):
        open_recording(damaged, verify_hash=True)
    with pytest.warns(DdsdrWarning, match="no hash"):
        open_recording(pair(), verify_hash=True)


@pytest.mark.parametrize(
    "content",
    [
        *[CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")],
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.upper().encode(),
        CLEAN.replace("core:", "").encode(),
        CLEAN.replace("sample_rate", " Sample Rate").encode(),
        CLEAN.replace("1000000.0", '"1 MHz"').replace("915000000.0", '"915e6"').encode(),
        CLEAN.replace("cf32_le", " cf32 ").replace('start": 0', 'start": 0.0').encode(),
        CLEAN.replace('"core:sample_rate": 1000000.0,', "").replace('start": 0', 'rate": 1e6').encode(),
    ],
    ids=lambda content: hashlib.sha1(content).hexdigest()[:6],
)
def test_sloppy_metadata_reads_as_clean(pair, content):
    path = pair()
    path.write_bytes(content)
    recording = open_recording(path)
    assert (recording.datatype, recording.sample_rate, recording.carrier) == ("cf32_le", 1e6, 915e6)
    np.testing.assert_array_equal(recording.read(), SAMPLES)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (CLEAN, "", "is empty"),
        (CLEAN, "[]", "must hold an object"),
        (CLEAN, "{}", 'no "global" section'),
        (CLEAN, "[" * 100_000, "not SigMF metadata"),
        ('"1.2.0"', '"1.2.0",', "not valid JSON at line [56]"),
        ("sample_rate", "sampel_rate", "did you mean 'core:sample_rate'"),
        ('version": "1.2.0"', 'num_channel": 2', "did you mean 'core:num_channels'"),
        ('version": "1.2.0"', 'num_channels": 0', "0 channels"),
        ('version": "1.2.0"', 'num_channels": 1.5', "core:num_channels must be a whole number"),
        ('version": "1.2.0"', 'sample_rate": 5', "twice"),
        ('version": "1.2.0"', 'Sample_Rate": 5', "twice"),
        ('"captures"', '"capture"', "did you mean 'captures'"),
        ('start": 0', 'rate": 5', "several values of core:sample_rate"),
        ('start": 0', 'start": -4', "core:sample_start"),
        ("cf32_le", "float", "core:datatype: unknown datatype"),
        *[
            ("1000000.0", value, "core:sample_rate")
            for value in ("NaN", "-1", "true", "[1]", '"fast"', "1e999")
        ],
    ],
    ids=lambda value: value[:20],
)
def test_bad_metadata_names_the_key(pair, old, new, message):
    path = pair()
    path.write_text(CLEAN.replace(old, new))
    with pytest.raises(InputError, match=message):
        open_recording(path)


def test_free_text_in_a_code_page_is_not_guessed_at(pair):
    path = pair(description="TOWN")
    path.write_bytes(path.read_text().replace("TOWN", "Málaga").encode("cp1252"))
    with pytest.warns(DdsdrWarning, match="line 1: some text is not UTF-8"):
        recording = open_recording(path)
    assert recording.metadata["global"]["core:description"] == "M\ufffdlaga"
    np.testing.assert_array_equal(recording.read(), SAMPLES)


def test_a_collections_recordings_are_its_channels(pair, tmp_path):
    pair(name="b")
    pair(name="a", num_channels=2)
    collection = tmp_path / "both.sigmf-collection"
    collection.write_text(json.dumps({"collection": {"core:streams": [{"name": "b"}, ["a", "hash"]]}}))
    for channel, expected in enumerate([SAMPLES, SAMPLES[::2], SAMPLES[1::2]]):
        recording = open_recording(tmp_path / "both", channel=channel)
        assert (recording.channels, len(recording.paths)) == (3, 5)
        np.testing.assert_array_equal(recording.read(), expected)
    (tmp_path / "a.sigmf-meta").unlink()
    with pytest.raises(InputError, match="collection that lists 'a'"):
        open_recording(collection)


def pack(folder, kind):
    files = sorted(folder.glob("*.sigmf-*"))
    path = folder / f"packed.sigmf.{kind}".rstrip(".")
    if kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in files:
                archive.write(file, f"take/{file.name}")
    else:
        with tarfile.open(path, f"w:{kind}") as archive:
            for file in files:
                archive.add(file, f"./take/{file.name}")
    for file in files:
        file.unlink()
    return path


KINDS = ["", "gz", "bz2", "xz", "zip"]


@pytest.mark.parametrize("kind", KINDS)
def test_archives_are_read_in_place(pair, tmp_path, kind):
    pair(bytes(80), name="first")
    pair(name="second", sha512=hashlib.sha512(SAMPLES.tobytes()).hexdigest())
    (tmp_path / "._first.sigmf-meta").write_bytes(b"\0\5\x16\7")
    path = pack(tmp_path, kind)
    recording = open_recording(path, channel=1, start=33e-6, verify_hash=True)
    np.testing.assert_array_equal(recording.read(), SAMPLES[33:])
    assert list(tmp_path.iterdir()) == recording.paths == [path]


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_archive_is_named_as_damaged(pair, tmp_path, kind):
    pair()
    path = pack(tmp_path, kind)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="damaged, cut short"):
        open_recording(path).read()


@pytest.mark.parametrize("kind", ["gz", "zip"])
def test_a_flipped_bit_in_an_archive_is_caught(pair, tmp_path, kind):
    pair()
    path = pack(tmp_path, kind)
    content = bytearray(path.read_bytes())
    content[1200] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        open_recording(path).read()


def test_expansion_is_refused_from_the_header_alone(tmp_path):
    member = tarfile.TarInfo("a.sigmf-data")
    member.size = 2**32
    (tmp_path / "a.sigmf.gz").write_bytes(gzip.compress(member.tobuf() + bytes(4096)))
    with pytest.raises(InputError, match="expands to 4 GiB"):
        open_recording(tmp_path / "a.sigmf.gz")


@pytest.mark.parametrize("kind", ["gz", "zip"])
@pytest.mark.parametrize(
    ("limit", "message"), [("FREE_ARCHIVE_BYTES", "expands"), ("MAX_ARCHIVE_MEMBERS", "members")]
)
def test_archive_limits(pair, tmp_path, monkeypatch, kind, limit, message):
    pair(bytes(2**20))
    path = pack(tmp_path, kind)
    assert open_recording(path).length == 2**17
    monkeypatch.setattr(archives, limit, 1)
    with pytest.raises(InputError, match=message):
        open_recording(path)
