import json
import math
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from streamflow.io.mqtt.payloads import Decoder, Malformed, encode_block, encode_object

nan = math.nan
TASMOTA = b'{"Time":"2024-05-01T10:00:00","AM2301":{"Temperature":21.5,"Humidity":40},"TempUnit":"C"}'
ZIGBEE = b'{"battery":97,"linkquality":84,"state":"ON","contact":false,"temperature":19.25,"update":{"state":null}}'
BLOCK = struct.pack("<4sQHcx6f", b"SFB1", 9, 3, b"f", 1, 2, 3, 4, 5, math.inf)


@pytest.mark.parametrize(
    ("payload", "columns", "rows"),
    [
        (b" -1.5e1\r\n", "t", [[-15]]),
        (b"21,5\0", "t", [[21.5]]),
        (b'"3"', "t", [[3]]),
        (b"unavailable", "t", [[nan]]),
        (b"1e999", "t", [[nan]]),
        (TASMOTA, "humidity,AM2301.Temperature", [[40, 21.5]]),
        (ZIGBEE, "state,contact,Temperature,pressure", [[1, 0, 19.25, nan]]),
        (b'\xef\xbb\xbf{"t": "4.5"}', "t", [[4.5]]),
        (b'{"a": [1, null], "b": 7}', "a,b", [[1, 7], [nan, 7]]),
        (b"[1, 2, 3]", "t", [[1], [2], [3]]),
        (b"[1, 2, 3]", "a,b,c", [[1, 2, 3]]),
        (b"[1, 2, 3]", "3", [[3]]),
        (b"[[1, 2], [3, 4]]", "2,1", [[2, 1], [4, 3]]),
        (b'[{"t": 1}, {"t": 2}]', "t", [[1], [2]]),
        (BLOCK, "x,y,z", [[1, 2, 3], [4, 5, nan]]),
        (BLOCK, "2", [[2], [5]]),
    ],
)
def test_a_payload_gives_its_rows(payload, columns, rows):
    np.testing.assert_array_equal(Decoder(columns.split(",")).decode(payload).rows, np.array(rows, float), strict=True)


@pytest.mark.parametrize(
    ("payload", "why"),
    [
        (b"", "is empty"),
        (b"???", "where a number belongs"),
        (b"Online", "where a number belongs"),
        (b"1,234", "where a number belongs"),
        (b"\xff\xfe", "neither text nor"),
        (b'{"other":', "not valid JSON"),
        (b"[" * 100_000, "not valid JSON"),
        (b'{"a":' * 17 + b"1" + b"}" * 17, "nested deeper"),
        (json.dumps(dict.fromkeys(range(1001), 1)).encode(), "1000 fields"),
        (TASMOTA, "no field 't', only Time, AM2301.Temperature"),
        (b'{"a": {"t": 1}, "b": {"t": 2}}', "choose from a.t, b.t"),
        (b'{"t": [[1]]}', "an array or an object"),
        (b"[]", "empty array"),
        (BLOCK[:-1], "does not fit its length"),
        (BLOCK[:9], "does not fit its length"),
        (BLOCK, "has 3 value"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_payload_without_a_reading_is_refused_with_the_reason(payload, why):
    with pytest.raises(Malformed, match=why):
        Decoder(["t"]).decode(payload)


def test_the_sequence_number_and_the_time_are_found_named_or_ignored():
    payload = b'{"SEQ": 4, "Time": "noon", "meta": {"n": "17", "at": 99}, "t": 1}'
    assert Decoder(["t"]).decode(payload)[1:3] == (4, "noon")
    assert Decoder(["t"], "n", "meta.at").decode(payload)[1:3] == (17, "99")
    assert Decoder(["t"], False, False).decode(payload)[1:3] == (None, None)
    assert Decoder(["1"]).decode(BLOCK).sequence == 9


@given(arrays(float, (5, 2), elements=st.floats(allow_infinity=False)), st.integers(0, 2**64 - 1))
def test_what_we_publish_reads_back_exactly(frames, sequence):
    decoder = Decoder(["a", "b"])
    for payload, rows in [
        (encode_block(frames, sequence), frames),
        (encode_object("ab", frames[0].tolist(), sequence, {}), frames[:1]),
    ]:
        np.testing.assert_array_equal(decoder.decode(payload).rows, rows)
        assert decoder.decode(payload).sequence == sequence


def check_read_or_refused(payload, columns):
    try:
        reading = Decoder(columns).decode(payload)
    except Malformed as error:
        assert str(error).isprintable()  # noqa: PT017
        return
    assert reading.rows
    assert {len(row) for row in reading.rows} == {len(columns)}
    assert all(type(x) is float and not math.isinf(x) for row in reading.rows for x in row)
    assert reading.sequence is None or 0 <= reading.sequence < 2**64


COLUMNS = [["temperature"], ["a", "b"], ["2"], ["x", "y", "z"]]
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.just(10**400) | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from([*"abx2$", "", "seq", "ts"]), inner),
    max_leaves=8,
)


@settings(max_examples=200)
@given(JSON, st.sampled_from(COLUMNS))
def test_any_json_is_read_or_refused(value, columns):
    check_read_or_refused(json.dumps(value).encode(), columns)


def test_any_damage_to_a_payload_is_read_or_refused(rng):
    seeds = [TASMOTA, ZIGBEE, BLOCK, b"-21.5e3", b"[[1,2],[3,4]]", b'{"seq":1,"a":[1,2],"b":[3,4]}']
    for _ in range(10_000):
        payload = bytearray(seeds[rng.integers(len(seeds))])
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(payload) + 1)
            payload[at : at + rng.integers(3)] = rng.bytes(1) if rng.random() < 0.5 else payload[at // 2 : at][:3]
        check_read_or_refused(bytes(payload), COLUMNS[rng.integers(len(COLUMNS))])


@pytest.mark.parametrize(
    "odd",
    [b"nan", b"-nan", b"NAN", b"inf", b"ovf", b"None", b"", b"0x1F", b"9" * 5000, b'"\xb0C"', b'"a\tb"', b"{}"],
    ids=len,
)
def test_one_odd_field_does_not_lose_the_others(odd):
    for payload in (b'{"x":1.5,"s":"a:, nan}\\"","h":%s}' % odd, b'{"h": %s, "x": 1.5, }' % odd):
        assert Decoder(["x"]).decode(payload).rows == [[1.5]]
        np.testing.assert_array_equal(Decoder(["x", "h"]).decode(payload).rows, [[1.5, nan]])


def test_a_column_that_is_no_number_is_named_while_the_others_are_read():
    assert "'error' where a number belongs" in Decoder(["x", "h"]).decode(b'{"x":1,"h":"error"}').odd_field
    with pytest.raises(Malformed, match="where a number belongs"):
        Decoder(["x", "h"]).decode(b'{"h":"error"}')
