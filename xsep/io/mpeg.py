"""Where the frames of an MP3 file lie.

An MP3 has no index. Without this one, libsndfile would scan from the start at every seek, and
guess the length of a file with no Xing tag from its first frame.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import islice
from pathlib import Path
from typing import BinaryIO

# Frames from one entry of the index to the next. That many refill the bit reservoir, and turn the
# decoder's ring buffer a whole number of times, so that it rounds alike wherever it starts.
_GROUP = 32
_DECODER_DELAY = 529  # samples
_LONGEST_FRAME = 1441  # bytes
_MOST_JUNK = 2**17  # bytes searched for the next frame
_MPEG1_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_MPEG2_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)


@dataclass(frozen=True)
class Kind:
    """What all frames of a stream share."""

    sample_rate: int
    channels: int

    @property
    def samples(self) -> int:
        return 1152 if self.sample_rate >= 32000 else 576

    @property
    def side_bytes(self) -> int:
        return ((9, 17), (17, 32))[self.samples == 1152][self.channels - 1]


@dataclass(frozen=True)
class Stream:
    path: Path
    stamp: tuple[int, int]  # so that a rewritten file gets a new index
    kind: Kind
    offset: int  # of the first frame of audio
    delay: int  # decoded samples that come before the recording's first

    def excerpt(self, start: int, stop: int) -> tuple[bytes, int]:
        """A small MP3 that holds these samples, and how many it decodes to ahead of them."""
        start, stop, each = start + self.delay, stop + self.delay, self.kind.samples
        group = max(0, start // (each * _GROUP) - 1)
        count = -(-stop // each) - group * _GROUP
        with self.path.open("rb") as file:
            frames = _frames(file, _index(self)[0][group], self.kind)
            body = b"".join(frame for _, frame in islice(frames, count + 1))
        # The padding keeps libsndfile's guess at the length above the true one.
        return body.ljust((count + 2) * _LONGEST_FRAME, b"\0"), start - group * _GROUP * each


def read_stream(path: Path, stamp: tuple[int, int]) -> tuple[Stream, int, bool] | None:
    """A Layer III stream, its length in samples and whether it was cut short; else None."""
    with path.open("rb") as file:
        at = 0
        while (head := file.read(10)).startswith(b"ID3"):
            at = file.seek(sum(byte << 7 * i for i, byte in enumerate(head[:5:-1])), 1)
        # A file named .mp3 may start in mid-frame, but one that starts with a word is misnamed.
        is_mp3 = _frame_header(head) or (path.suffix.lower() == ".mp3" and not head[:4].isalnum())
        found = _next_frame(file, at) if is_mp3 else None
        if found is None:
            return None
        at, kind = found
        _, first = next(_frames(file, at, kind), (at, b""))
    tag = _xing_tag(first[4 + kind.side_bytes :])
    if tag is None:
        stream = Stream(path, stamp, kind, at, 0)
        return stream, _index(stream)[1] * kind.samples, False
    frames, size, delay, padding = tag
    stream = Stream(path, stamp, kind, at + len(first), delay + _DECODER_DELAY)
    # A tag that fits the file's size saves a scan.
    count = frames if frames and 0 <= stamp[0] - at - size <= 128 else _index(stream)[1]
    tail = max(0, padding - _DECODER_DELAY) if count == frames else 0
    return stream, count * kind.samples - stream.delay - tail, count < frames


def _xing_tag(body: bytes) -> tuple[int, int, int, int] | None:
    """The frames, bytes, encoder delay and padding that a first frame states; 0 where unstated."""
    if body[:4] not in (b"Xing", b"Info"):
        return None
    flags, at, fields = int.from_bytes(body[4:8]), 8, []
    for bit, size in enumerate((4, 4, 100, 4)):
        size *= flags >> bit & 1
        fields.append(int.from_bytes(body[at : at + size]))
        at += size
    gaps = int.from_bytes(body[at + 21 : at + 24])
    return fields[0], fields[1], gaps >> 12, gaps & 0xFFF


@lru_cache(maxsize=256)
def _index(stream: Stream) -> tuple[list[int], int]:
    """The offset of each group of frames, and the count of frames."""
    offsets, count = [], 0
    with stream.path.open("rb") as file:
        for at, _ in _frames(file, stream.offset, stream.kind):
            if count % _GROUP == 0:
                offsets.append(at)
            count += 1
    return offsets, count


def _frames(file: BinaryIO, at: int, kind: Kind) -> Iterator[tuple[int, bytes]]:
    """The offset and bytes of each whole frame from `at` on, passing over tags and damage."""
    file.seek(at)
    while True:
        head = file.read(4)
        header = _frame_header(head)
        if header and header[0] == kind:
            frame = head + file.read(header[1] - 4)
            if len(frame) < header[1]:
                return
            yield at, frame
            at += header[1]
        elif found := _next_frame(file, at + 1):
            at = file.seek(found[0])
        else:
            return


def _next_frame(file: BinaryIO, at: int) -> tuple[int, Kind] | None:
    """The first place where a frame's header is borne out by that of the next."""
    file.seek(at)
    ahead, place = file.read(_MOST_JUNK), -1
    while (place := ahead.find(b"\xff", place + 1)) >= 0:
        if header := _frame_header(ahead[place : place + 4]):
            following = _frame_header(ahead[place + header[1] : place + header[1] + 4])
            if following and following[0] == header[0]:
                return at + place, header[0]
    return None


def _frame_header(head: bytes) -> tuple[Kind, int] | None:
    """A Layer III frame's kind and its size in bytes."""
    if len(head) < 4 or head[0] != 0xFF or head[1] & 0xE6 != 0xE2:
        return None
    return _decoded_header(head[1] >> 3 & 3, head[2], head[3] >> 6)


@cache
def _decoded_header(version: int, rates: int, mode: int) -> tuple[Kind, int] | None:
    kbps = (_MPEG1_KBPS if version == 3 else _MPEG2_KBPS)[rates >> 4]
    rate = (44100, 48000, 32000, 0)[rates >> 2 & 3] * (1, 0, 2, 4)[version] // 4
    if not kbps or not rate:
        return None
    kind = Kind(rate, 1 if mode == 3 else 2)
    return kind, kind.samples * kbps * 125 // rate + (rates >> 1 & 1)
