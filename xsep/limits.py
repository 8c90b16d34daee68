"""The most that xsep takes. These lie well above real use, and catch a wrong file or setting."""

MAX_CHANNELS = 256
MIN_SAMPLE_RATE = 4_000  # Hz
MAX_SAMPLE_RATE = 768_000  # Hz
MAX_SOURCES = 32
