import random

import pytest

from tests.fuzz.logs import exercise, seeds

PIECES = [bytes([byte]) for byte in b'"\\{}[]:,;\t\n\r\0 #-.09eu\xff\xc3'] + [b"", b"\\u", b"\xef\xbb\xbf"]


def mutated(seed, chance):
    data = bytearray(seed)
    for _ in range(chance.randint(1, 6)):
        place = chance.randrange(len(data) + 1)
        data[place : place + chance.choice([0, 1, 1, 8, 60])] = chance.choice(PIECES)
    return bytes(data)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(seeds())))
def test_a_mangled_log_gives_a_sound_table_or_one_of_our_errors(number):
    chance = random.Random(number)
    for _ in range(15):
        exercise(mutated(seeds()[number], chance))
