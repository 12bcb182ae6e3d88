from .._checks import Floats

DROPPED_BITS: int
KEY_BITS: int
ZERO_KEY: int

class Bins:
    def __init__(self, cells: int) -> None: ...
    def add(self, values: Floats, first: int) -> None: ...
    def listed(self) -> tuple[bytearray, bytearray]: ...
