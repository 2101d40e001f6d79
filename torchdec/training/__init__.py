"""The one loop, and all that it measures, logs and stores."""
