import contextlib
import os
import pty
import shlex
import subprocess
import threading

import pytest
from helpers import COMMAND
from system_packages import require

SHELLS = {
    "bash": (["bash", "--norc", "-i"], 'eval "$(streamflow completion bash)"'),
    "zsh": (["zsh", "-f", "-i"], 'bindkey -e; autoload compinit; compinit -u -D; eval "$(streamflow completion zsh)"'),
    "fish": (["fish", "--no-config", "-i"], "streamflow completion fish | source"),
}
TYPED = {
    "streamflow exp\tliv\t--form\tpara\t--are\tso\t": "export living.npz --format parametric --area sofa",
    "streamflow predict --rec\t": "predict --rec",
    "streamflow correct --rec\t": "correct --record",
    "streamflow demo mov\t": "demo moving-zero",
}


def drain(terminal):
    with contextlib.suppress(OSError):  # the shell has ended
        while os.read(terminal, 4096):
            pass


@pytest.mark.parametrize("shell", SHELLS)
def test_tab_completes_commands_options_values_and_files_in_a_real_shell(shell, tmp_path):
    require(shell)
    (tmp_path / "living.npz").touch()
    (tmp_path / "streamflow").write_text(f'#!/bin/sh\nexec {shlex.join(COMMAND)} "$@"\n')
    (tmp_path / "streamflow").chmod(0o755)
    start, install = SHELLS[shell]
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": str(tmp_path), "TERM": "dumb"}
    lines = [install, *(f"{keys} >> completed\x01echo " for keys in TYPED), "exit\n"]  # Ctrl-A goes to the start
    ours, theirs = pty.openpty()
    with subprocess.Popen(start, cwd=tmp_path, env=environment, preexec_fn=lambda: os.login_tty(theirs)) as process:
        os.close(theirs)
        threading.Thread(target=drain, args=(ours,), daemon=True).start()
        os.write(ours, "\n".join(lines).encode())
        try:
            process.wait(120)
        finally:
            process.kill()
    os.close(ours)
    assert (tmp_path / "completed").read_text().splitlines() == [f"streamflow {line}" for line in TYPED.values()]
