"""Starts and ends of speech in live audio; see docs/streaming.md."""

from torchepd.streaming.stream import Stream
from torchepd.streaming.stream_batch import Event, StreamBatch
from torchepd.streaming.utterances import Utterance

__all__ = ["Event", "Stream", "StreamBatch", "Utterance"]
