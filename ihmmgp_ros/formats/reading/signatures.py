"""The first bytes by which files are recognised, whatever they are called."""

from pathlib import Path

MCAP = b"\x89MCAP0\r\n"
SQLITE = b"SQLite format 3\x00"
ZSTD = b"\x28\xb5\x2f\xfd"
PARQUET = b"PAR1"
ZIP = (b"PK\x03\x04", b"PK\x05\x06")
ROS1_BAG = b"#ROSBAG"


def starts_with(file: Path, *signatures: bytes) -> bool:
    """Whether the file starts with any of these."""
    with file.open("rb") as stream:
        return stream.read(max(map(len, signatures))).startswith(signatures)
