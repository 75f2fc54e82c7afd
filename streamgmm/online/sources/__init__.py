"""Where ``streamgmm stream`` gets its rows: files and pipes, zarr stores, and MQTT."""
