"""
An alarm over MQTT
==================

Watch a pump over MQTT. Start a broker (``mosquitto -p 1883``) and give its port, if another.

This plays the sensor too. The pump idles and works by turns; at reading 2,500 it shakes
as if working while it draws an idle current, though each value alone is ordinary.
"""

import json
import subprocess
import sys
import tempfile
import uuid

import numpy as np
from paho.mqtt.publish import multiple

READINGS, FAULT = 3000, 2500
port, topic = int(sys.argv[1]) if len(sys.argv) > 1 else 1883, f"pumps/{uuid.uuid4().hex[:6]}"

rng = np.random.default_rng(0)
working = np.arange(READINGS) // 20 % 2
values = np.array([[2.0, 0.5], [9.0, 3.0]])[working] + rng.normal(0, [0.3, 0.15], (READINGS, 2))
values[FAULT] = 2.0, 3.0
messages = [
    (topic, json.dumps({"n": n, "amps": amps, "shake": shake}), 1)
    for n, (amps, shake) in enumerate(values)
]

with tempfile.TemporaryDirectory() as folder:
    command = [sys.executable, "-m", "streamgmm", "monitor", f"mqtt://127.0.0.1:{port}/{topic}"]
    command += ["-k", "2", "--sequence", "n", "--state", f"{folder}/pump.json"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as monitor:
        while not (notice := monitor.stderr.readline()).startswith("Subscribed"):
            if not notice.startswith("Compiling"):
                sys.exit(notice)
        multiple(messages, "127.0.0.1", port)
        alarm = json.loads(monitor.stdout.readline())
        monitor.terminate()  # it saves, and would resume from here

print(f"Alarm at reading {alarm['sequence']}: {alarm['message']}")
