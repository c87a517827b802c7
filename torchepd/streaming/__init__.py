"""Starts and ends of speech in live audio; see docs/streaming.md."""

from torchepd.streaming.stream import Event, Stream, StreamBatch

__all__ = ["Event", "Stream", "StreamBatch"]
