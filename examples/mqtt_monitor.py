"""Watch a pump over MQTT. Start a broker (``mosquitto -p 1883``) and give its port, if another.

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
    command = [sys.executable, "-m", "streamgmm", "stream", f"mqtt://127.0.0.1:{port}/{topic}"]
    command += ["-k", "2", "--columns", "amps,shake", "--sequence", "n", "--half-life", "1000"]
    command += ["--state", f"{folder}/pump.json", "--scores", "-", "--threshold", "1e-6"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as monitor:
        if not (notice := monitor.stderr.readline()).startswith("Subscribed"):
            sys.exit(notice)
        multiple(messages, "127.0.0.1", port)
        scores = [json.loads(monitor.stdout.readline()) for _ in range(READINGS)]
        monitor.terminate()  # it saves, and would resume from here
    subprocess.run([*command[:3], "show", f"{folder}/pump.json"], check=True)

print("Anomalous readings:", *(each["sequence"] for each in scores if each["anomaly"]))
