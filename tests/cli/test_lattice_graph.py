import json
import re
from pathlib import Path

from helpers import succeed

CONFIG = Path(__file__).parents[2] / "configs" / "identify_reduce_invert_lattice.yaml"


def test_the_command_in_the_header_corrects_and_copies_a_measured_loudspeaker(data):
    settings = re.findall(r"--set (\S+)", CONFIG.read_text())
    response = str(data / "ir" / "speaker_002.wav")
    words = [word for each in settings for word in ("--set", each.replace("$PWD/response.wav", response))]
    nodes = json.loads(succeed("run", CONFIG, *words, "--json"))["nodes"]
    assert nodes["shrink"]["order"] == nodes["twin"]["order"] == 96
    assert nodes["flatness"]["error_db"] < -40
    assert nodes["likeness"]["error_db"] < -40
